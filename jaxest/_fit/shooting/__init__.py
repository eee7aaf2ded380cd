"""Continuous and multiple shooting: methods that fit the states along with the parameters.

A `Mesh` holds a trajectory as nodes: the coefficients of splines, or the first states of short
segments. A defect is the amount by which the nodes miss the equations somewhere. `PenaltyCost` adds
the weighted squared defects to the data's misfit, and a `WeightSchedule` raises their weight in stages.
`restarts` finds each start's best `Path`, and `polish` takes it to an optimum of the real model.
"""

from .methods import ContinuousShooting, MultipleShooting

__all__ = ["ContinuousShooting", "MultipleShooting"]
