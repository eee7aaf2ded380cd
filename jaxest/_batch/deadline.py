"""The time limit that all batches of one call share."""

import dataclasses
import math
import numbers
import time

from .._errors import InputError


class OutOfTime(Exception):
    """The time ran out while a program was compiling. `Job.run` catches it."""


@dataclasses.dataclass
class Deadline:
    max_time: float = math.inf
    """The seconds that the call may take."""
    began: float = dataclasses.field(default_factory=time.monotonic)
    has_cut_short: bool = False
    """Whether some work has been left undone because of it."""

    @classmethod
    def after(cls, max_time: float | None) -> "Deadline":
        """From the user's argument, counted from now."""
        if max_time is None:
            return cls()
        if isinstance(max_time, bool) or not isinstance(max_time, numbers.Real) or not max_time > 0:
            raise InputError(
                f"max_time must be a positive number of seconds, or None; got {max_time!r}."
            )
        return cls(float(max_time))

    @property
    def is_set(self) -> bool:
        return self.max_time < math.inf

    @property
    def has_passed(self) -> bool:
        return self.seconds_left() <= 0

    def seconds_left(self) -> float:
        """Negative once it has passed."""
        left = self.began + self.max_time - time.monotonic()
        return min(left, 0.0) if self.has_cut_short else left

    def end_now(self) -> None:
        self.max_time = min(self.max_time, time.monotonic() - self.began)
