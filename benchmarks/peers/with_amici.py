"""AMICI models, and pyPESTO's multistart with fides over them."""

import logging
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import amici
import amici.sim.sundials as sundials
import numpy as np

from ..harness import BUILD, cores, cpu_seconds, pooled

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
    if not (record := _build_record(yaml, cache)).exists():
        record.write_text(str(cpu_seconds()))
    return importer.create_problem(objective)


def build_seconds(yaml: Path) -> float:
    """The CPU time of the process that built this problem, from its launch to the built model."""
    if not _build_record(yaml, CACHE).exists():
        petab_problem(yaml)
    return float(_build_record(yaml, CACHE).read_text())


def _build_record(yaml: Path, cache: Path) -> Path:
    return cache / yaml.stem / "build-seconds.txt"


class BareSolves:
    """The solves of a pyPESTO problem at one point, for its likelihood and perhaps its gradient."""

    def __init__(self, problem, point: np.ndarray, method: str | None):
        self.problem, self.method, objective = problem, method, problem.objective
        solver = objective.amici_solver
        solver.set_max_steps(10**6)
        objective(point)  # Leaves the parameters in each condition's data.
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        if method:
            solver.set_sensitivity_order(sundials.SensitivityOrder.first)
            solver.set_sensitivity_method(sundials.SensitivityMethod[method])
        if method == "adjoint":  # It allocates for every step that it is allowed.
            for steps in (10**4, 10**5, 10**6):
                solver.set_max_steps(steps)
                if all(each.status == 0 for each in self.run()):
                    break

    def run(self):
        objective = self.problem.objective
        return sundials.run_simulations(
            objective.amici_model, objective.amici_solver, objective.edatas
        )

    def read(self, results) -> tuple[float, np.ndarray | None]:
        from pypesto.objective.amici.amici_util import add_sim_grad_to_opt_grad

        objective, nll = self.problem.objective, -sum(each.llh for each in results)
        if not self.method:
            return nll, None
        gradient, ids = (
            np.zeros(len(objective.x_ids)),
            objective.amici_model.get_free_parameter_ids(),
        )
        for result, mapping in zip(results, objective.parameter_mapping):
            add_sim_grad_to_opt_grad(
                objective.x_ids, list(ids), mapping.map_sim_var, result.sllh, gradient, -1.0
            )
        return nll, gradient[self.problem.x_free_indices]


def multistart(problem) -> Callable[[np.ndarray], list]:
    """Fit from each start with fides. A standing pool saves the launches of pyPESTO's engine."""
    import pypesto.optimize

    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    options = pypesto.optimize.OptimizeOptions(allow_failed_starts=True)

    def fit(start: np.ndarray) -> float:
        return optimizer.minimize(problem, start, "0", optimize_options=options).fval

    return pooled(fit)
