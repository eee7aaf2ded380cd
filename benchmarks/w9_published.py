"""Sixteen published PEtab problems against AMICI, and diffusion on ever finer grids."""

from functools import partial
from statistics import geometric_mean

from .harness import ONE_THREAD, Comparison, Contender, Target, cold_speed, report
from .problems import diffusion, petab

PYPESTO = ("pypesto", "amici", "petab")
FORWARD, ADJOINT = "AMICI, forward", "AMICI, adjoint"
TARGETS = (
    Target("AMICI's likelihood", 1, ["AMICI, likelihood"], "jaxest, likelihood"),
    Target("AMICI's faster gradient", 2, [FORWARD, ADJOINT], "jaxest, gradient"),
    Target("AMICI's build", 2, ["AMICI, build"], "jaxest, gradient", cold_speed),
)


def published(problem: str) -> Comparison:
    def ours(name, prepare) -> Contender:
        job = partial(prepare, problem)
        return Contender(name, job, ["libsbml"], ONE_THREAD, repeats=500, enough_seconds=1.5)

    def theirs(name, method) -> Contender:
        job = partial(petab.with_amici, problem, method)
        return Contender(name, job, PYPESTO, ONE_THREAD, 500, ready=True, enough_seconds=1.5)

    return Comparison(
        f"w9-{problem.split('_')[0].lower()}",
        f"{problem} at the nominal parameters, in CPU time",
        "Calls",
        [
            Contender("AMICI, build", partial(petab.amici_build, problem), PYPESTO, ONE_THREAD, 0),
            theirs("AMICI, likelihood", None),
            ours("jaxest, likelihood", petab.likelihood_with_jaxest),
            theirs(FORWARD, "forward"),
            ours("jaxest, gradient", petab.derivative_with_jaxest),
            theirs(ADJOINT, "adjoint"),
        ],
        partial(petab.check_derivative, problem),
        TARGETS,
        one_core=True,
        cpu_time=True,
    )


def grids(sizes: tuple[int, ...]) -> Comparison:
    names = [f"jaxest, {size:,} states" for size in sizes]
    return Comparison(
        "w9-diffusion",
        "A fit of diffusion with decay by the method of lines, in CPU time",
        "Iterations × states",
        [
            Contender(name, partial(diffusion.with_jaxest, size), env=ONE_THREAD)
            for name, size in zip(names, sizes)
        ],
        lambda name, answers: diffusion.judge(answers[name]),
        [Target(f"linear time: {name}", 0.8, names[:1], name) for name in names[1:]],
        one_core=True,
        cpu_time=True,
    )


def comparisons(quick: bool) -> list[Comparison]:
    problems = [petab.BOEHM] if quick else petab.PROBLEMS
    return [*map(published, problems), grids((50, 200) if quick else (50, 200, 800, 3200))]


def is_published(saved: dict) -> bool:
    return [ratio["label"] for ratio in saved["ratios"]] == [target.label for target in TARGETS]


def published_table(saved: list[dict]) -> str:
    """One row for each problem, from saved comparisons: jaxest's times, and the ratios to AMICI's."""

    def cell(comparison: dict, index: int, figure: str) -> str:
        ratio, own = (
            comparison["ratios"][index],
            comparison["contenders"].get(TARGETS[index].subject),
        )
        times = report.times(ratio["value"])
        times = f"**{times}**" if ratio["met"] is False else times
        return f"{report.duration(own[figure])}, {times}" if own else "-"

    def memory(comparison: dict) -> str:
        own = [m for name, m in comparison["contenders"].items() if name.startswith("jaxest")]
        return f"{max((m['peak_bytes'] for m in own), default=0) / 1e9:.1f} GB"

    by_problem = {each["title"].split()[0]: each for each in saved}
    figures = "warm_seconds", "warm_seconds", "cold_seconds"
    rows = [
        [problem.split("_")[0], *(cell(each, *pair) for pair in enumerate(figures)), memory(each)]
        for problem in petab.PROBLEMS
        if (each := by_problem.get(problem))
    ]
    ratios = [[each["ratios"][index]["value"] for each in saved] for index in range(len(TARGETS))]
    means = [report.times(geometric_mean(column) if all(column) else None) for column in ratios]
    header = ["Problem", "Likelihood", "Gradient", "First gradient", "Memory"]
    return report.table(header, [*rows, ["Geometric mean", *means, ""]])
