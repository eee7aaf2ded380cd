"""How often each method finds the optimum from poor starts: `python -m benchmarks.shooting_success`.

The optimum is the best that any method finds, from these starts or from the true values.
"""

import argparse

import numpy as np

import jaxest as jx

from .problems.poor_starts import CASES, Case

METHODS = {
    "single": jx.SingleShooting(max_iterations=300),
    "multiple": jx.MultipleShooting(),
    "continuous": jx.ContinuousShooting(),
}


def successes(case: Case, methods: list[str], count: int) -> list[int]:
    problem = case.problem()
    starts, reached = [problem.values, *case.starts(problem, count)], []
    for name in methods:
        table = jx.fit(problem, method=METHODS[name], starts=starts, progress=False).starts
        reached.append(np.where(table["status"] == "converged", table["nll"], np.inf))
    best = np.min(reached)
    return [int(np.sum(own[1:] < best + 0.01)) for own in reached]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--starts", type=int, default=10)
    options = parser.parse_args()
    print(f"| Of {options.starts} starts | {' | '.join(options.methods)} |")
    print("|---" * (1 + len(options.methods)) + "|")
    for case in (CASES[name] for name in options.cases):
        counts = successes(case, options.methods, options.starts)
        print(f"| {case.title} | {' | '.join(map(str, counts))} |", flush=True)


if __name__ == "__main__":
    main()
