"""How a multistart scales: with the number of starts, with a checkpoint, and with Dask workers.

Run `python -m benchmarks.scale` on an idle machine. Every case has a process of its own, and is
timed after a small fit has compiled everything.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxest as jx
from jaxest.models import Logistic

TRUTH = {"r": 0.8, "K": 120.0, "y0[0]": 4.0}


def logistic_problem() -> jx.Problem:
    """A cheap fit, so that any cost of running the batch shows."""
    r, capacity, first = TRUTH.values()
    times = np.linspace(0, 12, 13)
    exact = capacity / (1 + (capacity / first - 1) * np.exp(-r * times))
    data = jx.Data(times, {"x": exact + np.random.default_rng(0).normal(0, 1, times.size)})
    return jx.Problem(Logistic(), data, estimate={"r": (0.1, 3), "K": (50, 500), "y0": (1, 20)})


def timed_fit(problem: jx.Problem, starts: int, **options) -> float:
    clock = time.perf_counter()
    fit = jx.fit(problem, starts=starts, progress=False, **options)
    seconds = time.perf_counter() - clock
    if len(fit.starts) != starts or abs(fit.estimates["K"] / TRUTH["K"] - 1) > 0.02:
        raise RuntimeError(f"The fit is wrong:\n{fit}")
    return seconds


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def on_threads(starts: int, checkpointed: bool) -> tuple[float, float]:
    problem = logistic_problem()
    timed_fit(problem, 16)
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed_fit(problem, starts, checkpoint=folder if checkpointed else None)
    return seconds, peak_megabytes()


def compare_sizes(starts: int, checkpointed: bool) -> None:
    found = []
    for count in (starts // 10, starts):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, megabytes = process.submit(on_threads, count, checkpointed).result()
        found.append((seconds, megabytes))
        print(f"{count:>9,} starts: {seconds:6.2f} s, peak {megabytes:.0f} MB", flush=True)
    time_ratio, memory_ratio = np.divide(found[1], found[0])
    print(f"Ten times the starts: {time_ratio:.1f}x the time, {memory_ratio:.2f}x the memory")


def compare_workers(starts: int) -> None:
    from distributed import Client, LocalCluster

    problem, seconds = logistic_problem(), []
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        timed_fit(problem, 64, executor=client)
        for workers in (2, 1):
            cluster.scale(workers)
            while len(client.nthreads()) != workers:
                time.sleep(0.1)
            timed_fit(problem, 64, executor=client)
            seconds.append(timed_fit(problem, starts, executor=client))
            print(f"{starts:,} starts, {workers} worker(s): {seconds[-1]:.2f} s", flush=True)
    print(f"Two workers are {seconds[1] / seconds[0]:.2f}x as fast as one")


def main() -> None:
    cases = {
        "threads": lambda starts: compare_sizes(starts, checkpointed=False),
        "checkpoint": lambda starts: compare_sizes(starts, checkpointed=True),
        "dask": compare_workers,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--starts", type=int, default=100_000)
    parser.add_argument("--only", nargs="+", choices=list(cases), default=list(cases))
    options = parser.parse_args()
    for name in options.only:
        print(f"\n{name}", flush=True)
        cases[name](options.starts)


if __name__ == "__main__":
    main()
