"""Which kind of cost suits a problem."""

import numpy as np

from ..._dynamics.kinds import dynamics_of
from ..._problem.packed import PackedProblem
from .cost import SingleShootingCost, TimestampCost
from .hierarchical import HierarchicalCost, has_inner_problem
from .quasi_newton import QuasiNewtonCost

_LARGE_OFFSET = 1e3
"""Times that lie this many times their span from zero are timestamps."""
_GAUSS_NEWTON_ADVANTAGE = 8
"""Adjoints must be about this much cheaper to repay the further iterations that they need."""


def cost_for(packed: PackedProblem) -> type[SingleShootingCost]:
    times = np.asarray(packed.experiments.times)
    if packed.adjoint_suits(packed.integrated // _GAUSS_NEWTON_ADVANTAGE):
        return QuasiNewtonCost
    times = times[np.isfinite(times)]
    has_offset = times.size and np.abs(times).min() > _LARGE_OFFSET * np.ptp(times) > 0
    is_integrated = dynamics_of(packed.layout).is_integrated
    if has_offset and is_integrated:
        return TimestampCost
    return HierarchicalCost if is_integrated and has_inner_problem(packed) else SingleShootingCost
