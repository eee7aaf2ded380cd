"""How sure a fit is: profiles, the bootstrap, bands for predictions, and comparison of models."""

from .bootstrap import bootstrap
from .compare import compare
from .predict import predict
from .profile import profile

__all__ = ["bootstrap", "compare", "predict", "profile"]
