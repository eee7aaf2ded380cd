"""The design space: the times at which a design may measure."""

import dataclasses

import numpy as np

from ..._arrays import Numbers, as_floats
from ..._dynamics.kinds import Dynamics
from ..._errors import InputError

# 360 steps hold the evenly spaced designs of most sizes, as 360 has many divisors.
_EVEN_STEPS, _EARLY_POINTS = 360, 40
_MOST_STEPS_OF_A_MAP = 4000
"""Every exchange rates each candidate, so a longer window of a map is thinned to this many."""


@dataclasses.dataclass(frozen=True)
class DesignSpace:
    count: int
    """How many times a design has."""
    grid: np.ndarray
    """The candidate times: sorted, distinct, and clear of the existing ones."""
    spacing: float
    even: np.ndarray
    """The evenly spaced design."""
    existing: np.ndarray
    """The sorted times that are measured anyway."""
    window: tuple[float, float]
    continuous: bool
    """Whether times between those of the grid are allowed too."""

    @property
    def gap(self) -> float:
        """The least spacing, less a margin for rounding."""
        return self.spacing * (1 - 1e-11)

    def clear_of(self, times: np.ndarray) -> np.ndarray:
        """Which candidates keep their distance from all these times."""
        return _distances(self.grid, times) >= self.gap

    def allows(self, times: np.ndarray) -> bool:
        inside = self.window[0] <= times[0] and times[-1] <= self.window[1]
        gaps = np.concatenate([np.diff(times), _distances(times, self.existing)])
        return bool(inside and np.all(gaps >= self.gap))

    def near(self, targets: np.ndarray) -> np.ndarray:
        """The positions in the grid of an allowed design, close to these sorted times."""
        chosen, least = [], 0
        for wanted, most in zip(np.searchsorted(self.grid, targets), self.latest()):
            chosen.append(min(max(wanted, least), most))
            least = np.searchsorted(self.grid, self.grid[chosen[-1]] + self.gap)
        return np.array(chosen)

    def latest(self) -> list[int]:
        """The design that is packed against the end of the window. It is short if none fits."""
        packed, limit = [], np.inf
        while len(packed) < self.count and (end := np.searchsorted(self.grid, limit, "right")):
            packed.append(int(end) - 1)
            limit = self.grid[end - 1] - self.gap
        return packed[::-1]

    def limits(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each time may go before it meets the window's end or an existing time."""
        existing = self.existing if self.spacing else np.zeros(0)
        following = np.searchsorted(existing, times)
        lower = np.append(-np.inf, existing)[following] + self.spacing
        upper = np.append(existing, np.inf)[following] - self.spacing
        return np.clip(lower, self.window[0], times), np.clip(upper, times, self.window[1])


def design_space(
    dynamics: Dynamics,
    t0: float,
    count: int,
    window: Numbers | None,
    distance: Numbers | None,
    candidates: Numbers | None,
    existing: np.ndarray,
    increments: bool,
) -> DesignSpace:
    """Check the arguments of `design` that restrict the times, and lay out the candidates."""
    given = np.zeros(0) if candidates is None else np.unique(as_vector("candidates", candidates))
    lower, upper = _window(given[[0, -1]] if window is None and given.size else window)
    if dynamics.is_discrete:
        lower, upper = np.ceil(lower), np.floor(upper)
    dynamics.check_times(np.array([lower, upper, *given]), t0)
    if not isinstance(distance, int | float | np.number) or not 0 <= distance < np.inf:
        raise InputError(f"spacing must be a number of at least 0; got {distance!r}.")
    spacing = float(distance)
    if increments and not spacing:  # An increment has no replicates, so its times are distinct.
        spacing = (upper - lower) / (_EVEN_STEPS + 4 * count)
    even = np.linspace(lower, upper, count) if count > 1 else np.array([(lower + upper) / 2])
    if candidates is not None:
        grid = given
    elif dynamics.is_discrete:
        grid, even = _steps(lower, upper), np.round(even)
    else:
        grid = _fine_grid(lower, upper, spacing, existing, even)
    grid = grid[(grid >= lower) & (grid <= upper)]
    if candidates is not None and grid.size:
        even = grid[np.abs(grid[None, :] - even[:, None]).argmin(axis=1)]
    continuous = candidates is None and not dynamics.is_discrete
    space = DesignSpace(count, grid, spacing, even, existing, (lower, upper), continuous)
    space = dataclasses.replace(space, grid=grid[space.clear_of(existing)])
    if (room := len(space.latest())) < count:
        others = " from each other and from the existing times" if existing.size else ""
        raise InputError(
            f"Only {room} of the {count} times fit between {lower:g} and {upper:g} at a spacing of "
            f"{spacing:g}{others}. Ask for fewer, or change the window or the spacing."
        )
    return space


def as_vector(name: str, given: Numbers, entries: str = "times") -> np.ndarray:
    """The argument `name` as a list of finite numbers. `entries` words the errors."""
    try:
        vector = np.array(as_floats(given), ndmin=1)
    except InputError as error:
        raise InputError(f"{name} must be a list of {entries}. {error}") from None
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of {entries}; got {given!r}.") from None
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError(f"{name} must be a list of finite {entries}; got {given!r}.")
    return vector


def _distances(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each time to the nearest of `others`."""
    return np.abs(times[:, None] - others[None, :]).min(axis=1, initial=np.inf)


def _window(window: Numbers | None) -> tuple[float, float]:
    ends = np.zeros(0) if window is None else as_vector("window", window)
    if ends.size != 2 or not ends[0] < ends[1]:
        raise InputError(f"window must be (first, last), with first before last; got {window!r}.")
    return float(ends[0]), float(ends[1])


def _steps(lower: float, upper: float) -> np.ndarray:
    """Every step of a map. Of too many, half are taken evenly and half on the log scale."""
    if upper - lower < _MOST_STEPS_OF_A_MAP:
        return np.arange(lower, upper + 1)
    half = _MOST_STEPS_OF_A_MAP // 2
    spread = [*np.linspace(lower, upper, half), *(lower + np.geomspace(1, upper - lower, half))]
    return np.unique(np.round(spread))


def _fine_grid(
    lower: float, upper: float, spacing: float, existing: np.ndarray, even: np.ndarray
) -> np.ndarray:
    """Even steps; finer ones towards the start, for fast transients; and the tightest packings."""
    pieces = [
        np.linspace(lower, upper, max(_EVEN_STEPS, 3 * even.size) + 1),
        lower + (upper - lower) * np.geomspace(1e-7, 0.05, _EARLY_POINTS),
        even,
    ]
    if spacing:
        packed = spacing * np.arange(even.size)
        pieces += [lower + packed, upper - packed, existing - spacing, existing + spacing]
    return np.unique(np.concatenate(pieces))
