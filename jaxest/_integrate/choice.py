"""Which solver a solve begins with, and which it changes to if the equations are stiff."""

import jax.numpy as jnp

from .._dynamics.system import ModelSystem
from .._model.layout import Layout
from . import solvers
from .bdf import BDF
from .rodas import Rodas5P
from .settings import Settings, Solver, is_large
from .tsit5 import LeanTsit5


class AutomaticStiff(Rodas5P):
    """Stands for the stiff solver that suits the model, from the first step."""

    def __identity__(self) -> Rodas5P:
        """Checkpoints know it as the solver that it began as."""
        return Rodas5P()


def choose_solvers(system: ModelSystem, settings: Settings) -> tuple[Solver | None, Solver]:
    """The solver to begin with, unless that is the stiff one; and the stiff one."""
    given = settings.solver
    if isinstance(given, Rodas5P | BDF) and not isinstance(given, AutomaticStiff):
        return None, given
    # After each crossing BDF must climb back from order 1, which takes dozens of steps.
    suits_bdf = is_large(system.layout) and not system.restarts_often
    stiff = BDF() if suits_bdf and not settings.derivatives.through_steps else Rodas5P()
    if isinstance(given, AutomaticStiff):
        return None, stiff
    return LeanTsit5() if given is None else solvers.prepare(given, settings), stiff


def solver_name(layout: Layout, settings: Settings) -> str:
    solver = settings.solver
    if isinstance(solver, AutomaticStiff):
        solver = choose_solvers(ModelSystem(layout, layout.zeros(), jnp.zeros(())), settings)[1]
    return "automatic" if solver is None else type(solver).__name__
