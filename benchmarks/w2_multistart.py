"""Hare and lynx from 1,024 starts. The slower tools run the first of the same starts."""

from functools import partial

from .harness import LOOP_FLAG, ONE_THREAD, Comparison, Contender, Target
from .problems import hare_lynx


def comparisons(quick: bool) -> list[Comparison]:
    points = hare_lynx.starts(1024)
    whole, early, few = (64, 16, 16) if quick else (1024, 128, 48)

    def contender(name, prepare, count, requires=(), env=ONE_THREAD) -> Contender:
        return Contender(name, partial(prepare, points[:count]), requires, env, 2, ready=True)

    contenders = [
        Contender("jaxest", partial(hare_lynx.with_jaxest, points[:whole])),
        contender("SciPy", hare_lynx.with_scipy, early),
        contender("lmfit", hare_lynx.with_lmfit, few, ["lmfit"]),
        contender("pyPESTO", hare_lynx.with_pypesto, few, ["pypesto", "amici", "fides"]),
        contender("optimistix", hare_lynx.with_optimistix, early, ["optimistix"], LOOP_FLAG),
    ]
    targets = [
        Target("best of SciPy, lmfit and pyPESTO", 150, ["SciPy", "lmfit", "pyPESTO"]),
        Target("optimistix", 3, ["optimistix"]),
        Target(
            f"SciPy's share of optima, first {early} starts",
            1,
            ["SciPy"],
            by=lambda measured: measured.verdict.early_share,
        ),
    ]
    return [
        Comparison(
            "w2",
            "hare and lynx, multistart",
            "Optima",
            contenders,
            lambda name, answers: hare_lynx.judge(answers[name], early),
            targets,
        )
    ]
