"""From the launch of a process to its first result, with imports, builds and compilation."""

from functools import partial

from .harness import ONE_THREAD, Comparison, Contender, Target, cold_speed
from .problems import hare_lynx, petab

PYPESTO = ("pypesto", "amici", "fides")
CACHED = "jaxest, warm cache"
SOONER = Target("pyPESTO, build included", 5, ["pyPESTO"], by=cold_speed)


def hare_and_lynx(count: int, launches: int) -> Comparison:
    points = hare_lynx.starts(count)
    ours = partial(hare_lynx.with_jaxest, points, printed=True)
    theirs = partial(hare_lynx.with_pypesto, points, rebuild=True)
    scipy = partial(hare_lynx.with_scipy, points)
    return Comparison(
        "w7-hare-lynx",
        "hare and lynx, multistart, from a new process",
        "Optima",
        [
            Contender("jaxest", ours, repeats=1),
            Contender(CACHED, ours, repeats=1, launches=launches, primed=True),
            Contender("pyPESTO", theirs, PYPESTO, ONE_THREAD, repeats=0),
            Contender("SciPy", scipy, env=ONE_THREAD, repeats=0, launches=launches),
        ],
        lambda name, answers: hare_lynx.judge(answers[name], count),
        [SOONER, Target("SciPy, with a warm cache", 1.2, ["SciPy"], CACHED, cold_speed)],
    )


def boehm() -> Comparison:
    ours = partial(petab.derivative_with_jaxest, petab.BOEHM)
    theirs = partial(petab.derivative_with_pypesto, petab.BOEHM, rebuild=True)
    return Comparison(
        "w7-boehm",
        f"{petab.BOEHM}, first derivative, from a new process",
        "Derivatives",
        [Contender("jaxest", ours, ["libsbml"]), Contender("pyPESTO", theirs, [*PYPESTO, "petab"])],
        partial(petab.check_derivative, petab.BOEHM),
        [SOONER],
    )


def comparisons(quick: bool) -> list[Comparison]:
    return [hare_and_lynx(16, launches=1) if quick else hare_and_lynx(64, launches=3), boehm()]
