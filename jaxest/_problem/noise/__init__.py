"""Noise models: one file for each, which nothing outside this folder needs to know.

To add one:

1. Write `NAME.py` in this folder, with a frozen dataclass for the distribution. Symmetric noise
   around the prediction subclasses `LocationScale` (see `laplace.py`), counts subclass `Counts`
   (see `poisson.py`), and anything else subclasses `Distribution`. Set `family` and `level_names`,
   and write the three abstract methods. Every other method has a default.
2. In the same file, subclass `Noise`. This is the class that users see. Its `__init__` passes on
   the distribution and one argument for each level.
3. Import that class in `jaxest/__init__.py`, and add it to `__all__`.
"""

from .base import Distribution, Noise, distribution_class
from .counts import Counts
from .location_scale import TRANSFORMS, LocationScale

__all__ = ["TRANSFORMS", "Counts", "Distribution", "LocationScale", "Noise", "distribution_class"]
