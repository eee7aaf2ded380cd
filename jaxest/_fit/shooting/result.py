"""What continuous and multiple shooting report beside the estimates."""

from typing import TYPE_CHECKING

import numpy as np

from ..._result import Result

if TYPE_CHECKING:
    import pandas as pd


class ShootingDetails(Result):
    """`fit.details` of `ContinuousShooting` and `MultipleShooting`.

    Curves have the shape (experiments, times, states). A spread is the standard deviation of a
    state over time.
    """

    finished_by: str
    """"single shooting", "multiple shooting" or "splines": where the estimates come from."""
    growth: float
    """The most that the solution magnifies a small change of its initial state."""
    knots: int | None
    """For each experiment. This and the next five are `None` if no splines were fitted."""
    points: int | None
    weight: float | None
    """The user's λ; or the last weight, where 1 trades a drift over one gap for a like residual."""
    spline_estimates: dict[str, float] | None
    spline_distance: dict[str, float] | None
    """For each state, the root mean square of spline less solution, as a share of its spread."""
    splines: np.ndarray | None
    spline_solution: np.ndarray | None
    """The solution at `spline_estimates`. If `restarted`, from the spline in each segment."""
    restarted: bool
    segments: int | None
    """For each experiment, if multiple shooting took part."""
    largest_jump: float | None
    """Between those segments, as a share of the state's spread."""
    states: tuple[str, ...]
    experiments: tuple[str, ...]
    times: np.ndarray
    solution: np.ndarray
    """At the fit's estimates."""
    time_name: str
    _measured: dict[str, np.ndarray]
    """Each value's experiment, time, output, shown state, value and predictions."""

    def to_frame(self) -> "pd.DataFrame":
        """The solution and any splines, with a row for each experiment, time and state."""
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
