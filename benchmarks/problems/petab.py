"""Published PEtab problems: the derivative of the negative log-likelihood, and multistart fits."""

import csv
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

from ..harness import Job, Verdict, latin_hypercube, reference_data

BOEHM = "Boehm_JProteomeRes2014"
PROBLEMS = (
    BOEHM,
    "Bruno_JExpBot2016",
    "Crauste_CellSystems2017",
    "Fujita_SciSignal2010",
    "Brannmark_JBC2010",
    "Fiedler_BMCSystBiol2016",
    "Sneyd_PNAS2002",
    "Zheng_PNAS2012",
    "Bachmann_MSB2011",
)
TIGHT_RTOL = {"Crauste_CellSystems2017": 1e-12}
"""For both tools, where the gradient at the default of 1e-8 is mostly the solver's error."""


@dataclass(frozen=True)
class Estimated:
    """The rows of a problem's parameter table that are to be estimated, on the linear scale."""

    ids: list[str]
    nominal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def yaml_of(problem: str) -> Path:
    return reference_data(f"petab-benchmarks/{problem}/{problem}.yaml")


def estimated(problem: str) -> Estimated:
    with yaml_of(problem).with_name(f"parameters_{problem}.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if float(row["estimate"])]
    columns = ("nominalValue", "lowerBound", "upperBound")
    numbers = (np.array([float(row[column]) for row in rows]) for column in columns)
    return Estimated([row["parameterId"] for row in rows], *numbers)


def published_nll(problem: str) -> float:
    with reference_data("petab-benchmarks/reference.csv").open() as file:
        return -float(dict(csv.reader(file))[problem])


def derivative_with_jaxest(problem: str, count: int = 1) -> Job:
    import jax

    import jaxest as jx

    table = estimated(problem)
    read = jx.read_petab(yaml_of(problem), rtol=TIGHT_RTOL.get(problem))
    derivative = jax.jit(jax.value_and_grad(read.nll))
    values = jax.device_put(dict(zip(table.ids, table.nominal)))

    def run():
        for _ in range(count):
            nll, gradient = jax.block_until_ready(derivative(values))
        return float(nll), np.array([np.asarray(gradient[name]) for name in table.ids])

    return Job(run, count)


def _pypesto_problem(problem: str, *, rebuild: bool = False):
    """The problem, its nominal point, and that point's slope with respect to the linear values."""
    from ..peers import with_amici as peer

    table = estimated(problem)
    built = peer.petab_problem(yaml_of(problem), cache=Path(mkdtemp()) if rebuild else peer.CACHE)
    if problem in TIGHT_RTOL:
        built.objective.amici_solver.set_relative_tolerance(TIGHT_RTOL[problem])
    assert [built.x_names[index] for index in built.x_free_indices] == table.ids
    scales = [built.x_scales[index] for index in built.x_free_indices]
    forms = {"lin": lambda x: (x, 1), "log10": lambda x: (np.log10(x), 1 / (x * np.log(10)))}
    return built, *np.transpose([forms[scale](x) for scale, x in zip(scales, table.nominal)])


def derivative_with_pypesto(problem: str, count: int = 1, *, rebuild: bool = False) -> Job:
    from ..peers.with_amici import make_solvable

    built, point, slope = _pypesto_problem(problem, rebuild=rebuild)
    make_solvable(built.objective, point)

    def run():
        for _ in range(count):
            nll, gradient = built.objective(point, sensi_orders=(0, 1))
        return nll, gradient * slope

    return Job(run, count)


def derivative_with_amici(problem: str, count: int = 1) -> Job:
    """The solves with sensitivities alone, without pyPESTO's mapping of parameters in Python."""
    import amici.sim.sundials as sundials

    from ..peers.with_amici import make_solvable

    built, point, _ = _pypesto_problem(problem)
    objective = built.objective
    make_solvable(objective, point)  # Also leaves the parameters in each condition's data.
    objective.amici_solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
    arguments = objective.amici_model, objective.amici_solver, objective.edatas

    def run():
        for _ in range(count):
            results = sundials.run_simulations(*arguments)
        assert all(result.sllh is not None for result in results)
        return -sum(result.llh for result in results), None

    return Job(run, count)


def check_derivative(problem: str, name: str, answers) -> Verdict:
    """The likelihood against the published one, and the gradient against pyPESTO's from AMICI."""
    nll, gradient = answers[name]
    right, note = bool(abs(nll - published_nll(problem)) < 2e-3), f"nll {nll:.5f}"
    if gradient is None or name == "pyPESTO":
        return Verdict(right, note)
    if "pyPESTO" not in answers:
        return Verdict(right and bool(np.isfinite(gradient).all()), f"{note}; gradient unchecked")
    # The nominal point is near an optimum, where large terms cancel; hence the floor of 1.
    size = np.abs(estimated(problem).nominal)
    own, theirs = gradient * size, answers["pyPESTO"][1] * size
    gap = np.abs(own - theirs).max() / max(1, np.abs(theirs).max())
    return Verdict(right and bool(gap < 1e-2), f"{note}; gradient within {gap:.0e} of AMICI's")


def _starts(problem: str, count: int) -> np.ndarray:
    table = estimated(problem)
    return latin_hypercube(table.lower, table.upper, count)


def multistart_with_jaxest(problem: str, count: int) -> Job:
    import jaxest as jx

    read, ids = jx.read_petab(yaml_of(problem)), estimated(problem).ids
    starts = [dict(zip(ids, point)) for point in _starts(problem, count).tolist()]
    return Job(lambda: jx.fit(read, starts=starts).starts["nll"].to_numpy(float), count)


def multistart_with_pypesto(problem: str, count: int) -> Job:
    from ..peers import with_amici as peer

    built, *_ = _pypesto_problem(problem)
    assert all(built.x_scales[index] == "log10" for index in built.x_free_indices)
    fit_all, starts = peer.multistart(built), np.log10(_starts(problem, count))
    return Job(lambda: np.array(fit_all(starts), float), count)


def check_multistart(problem: str, name: str, answers) -> Verdict:
    """Missing the optimum scores nothing; a value below the known optimum is wrong."""
    nll, optimum = np.where(np.isnan(answers[name]), np.inf, answers[name]), published_nll(problem)
    reached = int((np.abs(nll - optimum) < 0.05).sum())
    note = f"{reached} reach {optimum:.2f}; best {nll.min():.3f}"
    return Verdict(bool(optimum - 0.05 < nll.min() < np.inf), note, reached)
