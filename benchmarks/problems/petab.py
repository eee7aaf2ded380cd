"""Published PEtab problems: the derivative of the negative log-likelihood, and multistart fits."""

import csv
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

from ..harness import Job, Verdict, latin_hypercube, reference_data

BOEHM = "Boehm_JProteomeRes2014"
PROBLEMS = (
    "Borghans_BiophysChem1997",
    "Crauste_CellSystems2017",
    "Fiedler_BMCSystBiol2016",
    "Sneyd_PNAS2002",
    "Bruno_JExpBot2016",
    BOEHM,
    "Elowitz_Nature2000",
    "Brannmark_JBC2010",
    "Fujita_SciSignal2010",
    "Zheng_PNAS2012",
    "Raimundez_PCB2020",
    "Bachmann_MSB2011",
    "Lucarelli_CellSystems2018",
    "SalazarCavazos_MBoC2020",
    "Lang_PLOSComputBiol2024",
    "Chen_MSB2009",
)
"""By their number of states."""
TIGHT_RTOL = {"Crauste_CellSystems2017": 1e-12}
"""For both tools, where the gradient at the default of 1e-8 is mostly the solver's error."""
TIGHT_REST = {"Raimundez_PCB2020": 1e-2}
"""AMICI's factor on its tolerances at rest. With its default of 100, this likelihood is off by 0.16."""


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


def published_nll(problem: str) -> float | None:
    with reference_data("petab-benchmarks/reference.csv").open() as file:
        likelihood = dict(csv.reader(file)).get(problem)
    return None if likelihood is None else -float(likelihood)


def likelihood_with_jaxest(problem: str) -> Job:
    import jax

    import jaxest as jx

    table, nll = estimated(problem), jax.jit(jx.read_petab(yaml_of(problem)).nll)
    values = jax.device_put(dict(zip(table.ids, table.nominal)))
    return Job(lambda: (float(nll(values)), None))


def derivative_with_jaxest(problem: str, count: int = 1) -> Job:
    import jax

    import jaxest as jx

    table = estimated(problem)
    read = jx.read_petab(yaml_of(problem), rtol=TIGHT_RTOL.get(problem))
    derivative = jax.jit(jax.value_and_grad(read.nll))
    values = jax.device_put(dict(zip(table.ids, table.nominal)))

    def run():
        for _ in range(count):
            found = jax.block_until_ready(derivative(values))
        return found

    return Job(
        run, count, lambda found: (float(found[0]), np.array([*map(found[1].get, table.ids)]))
    )


def _pypesto_problem(problem: str, *, rebuild: bool = False, for_gradient: bool = True):
    """The problem, its nominal point, and that point's slope with respect to the linear values."""
    from ..peers import with_amici as peer

    table = estimated(problem)
    built = peer.petab_problem(yaml_of(problem), cache=Path(mkdtemp()) if rebuild else peer.CACHE)
    rtol = TIGHT_RTOL.get(problem, 1e-8) if for_gradient else 1e-8
    built.objective.amici_solver.set_relative_tolerance(rtol)
    built.objective.amici_solver.set_absolute_tolerance(1e-4 * rtol)
    if problem in TIGHT_REST:
        built.objective.amici_solver.set_steady_state_tolerance_factor(TIGHT_REST[problem])
    assert [built.x_names[index] for index in built.x_free_indices] == table.ids
    scales = [built.x_scales[index] for index in built.x_free_indices]
    forms = {
        "lin": lambda x: (x, 1),
        "log": lambda x: (np.log(x), 1 / x),
        "log10": lambda x: (np.log10(x), 1 / (x * np.log(10))),
    }
    return built, *np.transpose([forms[scale](x) for scale, x in zip(scales, table.nominal)])


def derivative_with_pypesto(problem: str, count: int = 1, *, rebuild: bool = False) -> Job:
    built, point, slope = _pypesto_problem(problem, rebuild=rebuild)

    def run():
        for _ in range(count):
            nll, gradient = built.objective(point, sensi_orders=(0, 1))
        return nll, gradient * slope

    return Job(run, count)


def with_amici(problem: str, method: str | None, count: int = 1) -> Job:
    """AMICI's solves alone, with no work in Python. `method` is "forward", "adjoint" or `None`."""
    from ..peers.with_amici import BareSolves

    built, point, slope = _pypesto_problem(problem, for_gradient=method is not None)
    solves = BareSolves(built, point, method)

    def run():
        for _ in range(count):
            results = solves.run()
        return results

    def read(results):
        nll, gradient = solves.read(results)
        # A nominal value of zero has no logarithm. The check gives that entry no weight.
        return nll, None if gradient is None else np.where(np.isfinite(slope), gradient * slope, 0)

    return Job(run, count, read)


def amici_build(problem: str) -> Job:
    from ..peers.with_amici import build_seconds

    return Job(lambda: None, cold_seconds=build_seconds(yaml_of(problem)))


def check_derivative(problem: str, name: str, answers) -> Verdict:
    """The likelihood against the published one, or else AMICI's; the gradient against AMICI's."""
    if answers[name] is None:
        return Verdict(True, "built")
    nll, gradient = answers[name]
    solved = {k: v for k, v in answers.items() if v and np.isfinite(v[0])}
    peers = {k: v for k, v in solved.items() if not k.startswith("jaxest")}
    known = published_nll(problem) or next((value for value, _ in peers.values()), nll)
    right, note = bool(abs(nll - known) < max(2e-3, 1e-7 * abs(known))), f"nll {nll:.5f}"
    if gradient is None:
        return Verdict(right, note)
    right &= bool(np.isfinite(gradient).all())
    # The first is the one by forward sensitivities, which is the more accurate.
    other, theirs = next(((k, v[1]) for k, v in peers.items() if v[1] is not None), (name, None))
    if other == name:
        return Verdict(right, note if name in peers else f"{note}; gradient unchecked")
    # The nominal point is near an optimum, where large terms cancel; hence the floor of 1.
    size = np.abs(estimated(problem).nominal)
    # AMICI gives exactly zero for an initial value of Lang's, where finite differences do not.
    if lacking := np.sum((theirs == 0) & (np.abs(gradient * size) > 1)):
        size, note = size * (theirs != 0), f"{note}; entries that AMICI lacks: {lacking}"
    gap = np.abs((gradient - theirs) * size).max() / max(1, np.abs(theirs * size).max())
    return Verdict(right and bool(gap < 1e-2), f"{note}; gradient within {gap:.0e} of {other}")


def _starts(problem: str, count: int) -> np.ndarray:
    table = estimated(problem)
    return latin_hypercube(table.lower, table.upper, count)


def multistart_with_jaxest(problem: str, count: int, *, executor=None) -> Job:
    import jaxest as jx

    read, ids = jx.read_petab(yaml_of(problem)), estimated(problem).ids
    starts = [dict(zip(ids, point)) for point in _starts(problem, count).tolist()]

    def run() -> np.ndarray:
        return jx.fit(read, starts=starts, executor=executor).starts["nll"].to_numpy(float)

    return Job(run, count)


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
