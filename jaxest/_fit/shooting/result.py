"""What continuous and multiple shooting report beside the estimates."""

from typing import TYPE_CHECKING

import numpy as np

from ..._result import Result

if TYPE_CHECKING:
    import pandas as pd


class ShootingDetails(Result):
    """`fit.details` of `ContinuousShooting` and `MultipleShooting`.

    Curves have the shape (experiments, times, states). A spread is the standard deviation of a
    state over time. What describes splines or segments is `None` if they took no part.
    `plot(experiment=...)` draws the curves over the data of one experiment, by default the first.

    Attributes:
        finished_by: Where the estimates come from: "single shooting", "multiple shooting" or
            "splines".
        growth: The most that the solution magnifies a small change of its initial state.
        knots: The number of knots in each experiment.
        points: At how many times in each experiment the splines were held to the equations.
        weight: The λ that was given. Otherwise it is the last weight, where 1 makes a drift over
            one gap between data cost as much as a residual of that size.
        spline_estimates: The estimates before the polish.
        spline_distance: For each state, the root mean square of spline less solution, as a share
            of its spread.
        splines: The curves of the splines.
        spline_solution: The curves of the solution at `spline_estimates`.
        restarted: Whether that solution restarts from the spline in each segment, as it does on a
            sensitive system.
        segments: The number of segments in each experiment.
        largest_jump: The largest jump between segments, as a share of its state's spread.
        states: The names of the states.
        experiments: The labels of the experiments.
        times: The times of the curves, with a row for each experiment.
        solution: The curves of the solution at the fit's estimates.
        time_name: What the data call their time.

    Example:
        >>> import jaxest as jx
        >>> class Decay(jx.ODE):
        ...     states = ("x",)
        ...     k: float = 5.0
        ...     y0: float = 1.0
        ...     def vector_field(self, t, y):
        ...         return -self.k * y
        >>> data = jx.Data([0, 1, 2, 3, 4], {"x": [10.1, 6.0, 3.8, 2.1, 1.4]})
        >>> fit = jx.fit(jx.Problem(Decay(), data), method=jx.ContinuousShooting())
        >>> fit.details.finished_by, round(fit.details.spline_estimates["k"], 2)
        ('single shooting', 0.5)
    """

    finished_by: str
    growth: float
    segments: int | None
    largest_jump: float | None
    states: tuple[str, ...]
    experiments: tuple[str, ...]
    times: np.ndarray
    solution: np.ndarray
    time_name: str
    _measured: dict[str, np.ndarray]
    """Each value's experiment, time, output, shown state, value and predictions."""
    knots: int | None = None
    points: int | None = None
    weight: float | None = None
    spline_estimates: dict[str, float] | None = None
    spline_distance: dict[str, float] | None = None
    splines: np.ndarray | None = None
    spline_solution: np.ndarray | None = None
    restarted: bool = False

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate the solution and any splines.

        Returns:
            A row for each experiment, time and state.
        """
        import pandas as pd

        experiments, times, states = self.solution.shape
        curves = {"spline": self.splines, "spline_solution": self.spline_solution}
        return pd.DataFrame(
            {
                "experiment": np.repeat(self.experiments, times * states),
                "time": np.repeat(self.times.ravel(), states),
                "state": np.tile(self.states, experiments * times),
                "solution": self.solution.ravel(),
            }
            | {name: curve.ravel() for name, curve in curves.items() if curve is not None}
        )


def measured_in(details: ShootingDetails, experiment: int) -> dict[str, np.ndarray]:
    """The columns that describe one experiment's measurements."""
    own = details._measured["experiment"] == experiment
    return {name: column[own] for name, column in details._measured.items()}
