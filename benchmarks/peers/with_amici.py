"""AMICI models, and pyPESTO's multistart with fides over them."""

import logging
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import amici
import amici.sim.sundials as sundials
import numpy as np

from ..harness import BUILD, cores, pooled

CACHE = BUILD / f"amici-{amici.__version__}-{sys.implementation.cache_tag}"

os.environ.setdefault("AMICI_PARALLEL_COMPILE", str(cores()))
logging.disable(
    logging.ERROR
)  # Failed solves are routine in a multistart, and printing costs time.


def ode_model(
    name: str,
    parameters: Mapping[str, float],
    states: Mapping[str, tuple[str, str]],
    *,
    noise: str | None = None,
    cache: Path = CACHE,
):
    """Build a model from each state's (initial value, rate), unless it is in `cache`.

    With `noise`, the states are observed under that distribution with a standard deviation of 1.
    """
    folder = cache / name
    if not any(folder.glob(f"{name}/_{name}*.so")):
        from amici.importers.sbml import SbmlImporter
        from amici.importers.utils import MeasurementChannel

        channels = [
            MeasurementChannel(f"seen_{state}", formula=state, noise_distribution=noise, sigma=1.0)
            for state in (states if noise else ())
        ]
        importer = SbmlImporter(_sbml(parameters, states), from_file=False)
        importer.sbml2amici(name, folder, observation_model=channels)
    return amici.import_model_module(name, folder).get_model()


def _sbml(parameters: Mapping[str, float], states: Mapping[str, tuple[str, str]]) -> str:
    import libsbml

    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    for name in [*parameters, *states]:
        entry = model.createParameter()
        entry.setId(name)
        entry.setConstant(name in parameters)
        entry.setValue(parameters.get(name, 0.0))
    for name, (initial, rate) in states.items():
        assignment, rule = model.createInitialAssignment(), model.createRateRule()
        assignment.setSymbol(name)
        assignment.setMath(libsbml.parseL3Formula(initial))
        rule.setVariable(name)
        rule.setMath(libsbml.parseL3Formula(rate))
    return libsbml.writeSBMLToString(document)


def make_solver(model, *, rtol: float, atol: float, stiff: bool):
    """CVODES with forward sensitivities; Adams with fixed-point iteration unless `stiff`."""
    solver = model.create_solver()
    solver.set_relative_tolerance(rtol)
    solver.set_absolute_tolerance(atol)
    solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_linear_solver(sundials.LinearSolver.dense)  # Faster than KLU for a few states.
    if not stiff:
        solver.set_linear_multistep_method(sundials.LinearMultistepMethod.adams)
        solver.set_non_linear_solver_iteration(sundials.NonlinearSolverIteration.fixedpoint)
        solver.set_stability_limit_flag(False)  # CVODES refuses it for Adams.
    return solver


class Solves(list):
    """AMICI's results, which are pickled as draws × times × states × (value, each parameter).

    AMICI copies them into NumPy entry by entry, a fifth of a small solve. This leaves that untimed.
    """

    def __reduce_ex__(self, protocol):
        return np.array, ([np.dstack([each.x, each.sx.transpose(0, 2, 1)]) for each in self],)


def sensitivities(model, solver, ts: np.ndarray, draws: np.ndarray) -> Solves:
    model.set_timepoints(ts)
    solves = Solves()
    for draw in draws:
        model.set_free_parameters(draw)
        solves.append(sundials.run_simulation(model, solver))
    return solves


def petab_problem(yaml: Path, *, cache: Path = CACHE):
    """A pyPESTO problem for the likelihood alone, on the parameter scales of the PEtab files."""
    import petab.v1
    from petab.v1.lint import measurement_table_has_timepoint_specific_mappings
    from pypesto.petab import PetabImporter

    tables = petab.v1.Problem.from_yaml(str(yaml))
    priors = ["objectivePriorType", "objectivePriorParameters"]
    tables.parameter_df = tables.parameter_df.drop(columns=priors, errors="ignore")
    if measurement_table_has_timepoint_specific_mappings(
        tables.measurement_df, allow_scalar_numeric_noise_parameters=True
    ):
        petab.v1.flatten_timepoint_specific_output_overrides(tables)  # AMICI insists.
    importer = PetabImporter(tables, output_folder=str(cache / yaml.stem), model_name=yaml.stem)
    objective = importer.create_objective_creator().create_objective(verbose=False)
    return importer.create_problem(objective)


def make_solvable(objective, point: np.ndarray) -> None:
    """AMICI's defaults give up on some problems: allow more steps, then relax its atol of 1e-16."""
    objective.amici_solver.set_max_steps(10**6)
    for atol in (1e-16, 1e-14, 1e-12, 1e-10):
        objective.amici_solver.set_absolute_tolerance(atol)
        if np.isfinite(objective(point, sensi_orders=(0, 1))[0]):
            return
    raise RuntimeError("AMICI cannot solve this problem at the given point")


def multistart(problem) -> Callable[[np.ndarray], list]:
    """Fit from each start with fides. A standing pool saves the launches of pyPESTO's engine."""
    import pypesto.optimize

    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    options = pypesto.optimize.OptimizeOptions(allow_failed_starts=True)

    def fit(start: np.ndarray) -> float:
        return optimizer.minimize(problem, start, "0", optimize_options=options).fval

    return pooled(fit)
