"""The exceptions that jaxest raises, and helpers for wording them."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A model, data set or argument that cannot be used. The message says how to mend it.

    Example:
        >>> import jaxest as jx
        >>> try:
        ...     jx.Data([0, 1], {"x": [1.0]})
        ... except jx.InputError as error:
        ...     print(error)
        'x' has 1 values for 2 times. Use NaN for a missing value.
    """


class SolveError(RuntimeError):
    """A model could not be solved. The message gives the time reached and the likely cause.

    Example:
        >>> import jaxest as jx
        >>> try:
        ...     jx.simulate(jx.models.Logistic(), [0, 5, 10], max_steps=2)
        ... except jx.SolveError as error:
        ...     print("ran out of steps" in str(error))
        True
    """


class FitError(SolveError):
    """No start of a fit gave a usable result. It is a `SolveError`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxest as jx
        >>> class Root(jx.Curve):
        ...     a: float = -1.0
        ...
        ...     def observe(self, t):
        ...         return {"y": jnp.sqrt(self.a) * t}
        >>> try:
        ...     jx.fit(jx.Problem(Root(), jx.Data([1, 2], {"y": [1.0, 2.0]})))
        ... except jx.FitError as error:
        ...     print(str(error).split(" (")[0])
        The model could not be evaluated at any start
    """


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def closest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a misspelling of."""
    folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likely intended one."""
    known = list(known)
    guess = closest(name, known)
    hint = f" Did you mean {guess!r}?" if guess else ""
    return InputError(f"There is no {kind} {name!r}.{hint} The choices are {listing(known)}.")


def require_count(name: str, value: object, least: int = 1) -> int:
    """Check an argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def require_level(level: object) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)
