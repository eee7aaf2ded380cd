"""Former home of the distributions, until every folder imports from `noise`."""

from .noise import Counts, Distribution, LocationScale  # noqa: F401
from .noise.laplace import DoubleExponential, huber  # noqa: F401
from .noise.negative_binomial import OverdispersedCounts  # noqa: F401
from .noise.normal import Gaussian  # noqa: F401
