"""How the analyses of a fit fit its problem again."""

import dataclasses

from ..._fit.methods import Method, SingleShooting
from ..._fit.result import Fit, context_of, stored_method_of


def refitting_method(fit: Fit) -> Method:
    """The fit's method, less an optax optimiser or a limit that kept it from converging tightly."""
    method = stored_method_of(fit)
    if not isinstance(method, SingleShooting):
        return context_of(fit).method
    return method if fit.success else dataclasses.replace(method, max_iterations=None)
