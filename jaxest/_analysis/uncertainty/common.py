"""What the analyses of a fit share: their checks, and how they fit again."""

import dataclasses
from typing import Any

from ..._errors import InputError
from ..._fit.methods import Method, SingleShooting
from ..._fit.result import Fit, Live


def live_parts(fit: Any) -> Live:
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected the result of `jx.fit(problem)`; got {type(fit).__name__}. Fit first."
        )
    return fit._require_live()


def refitting_method(fit: Fit) -> Method:
    """The fit's method, less what would keep it from converging tightly."""
    method = fit._method
    if isinstance(method, SingleShooting) and not fit.success:
        return dataclasses.replace(method, max_iterations=None)
    return method if isinstance(method, SingleShooting) else live_parts(fit).method
