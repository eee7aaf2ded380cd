"""Does a GPU beat this machine's cores on a multistart, and with how many lanes?

Install JAX for your GPU, then run `python -m benchmarks.gpu`. Without a GPU the lanes run on the
CPU, which checks the script and says nothing about a GPU's speed.
"""

import argparse
import time

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxest as jx

SAME_NLL = 1e-3


class PredatorPrey(jx.ODE):
    states = ("prey", "predator")
    alpha: float = 0.55
    beta: float = 0.028
    gamma: float = 0.8
    delta: float = 0.024
    y0: tuple = (33.0, 6.0)

    def vector_field(self, t, y):
        prey, predator = y
        meetings = prey * predator
        return (
            self.alpha * prey - self.beta * meetings,
            self.delta * meetings - self.gamma * predator,
        )


def simulated_problem() -> jx.Problem:
    """Starts take very different numbers of steps here, which is the hard case for lanes."""
    model, times = PredatorPrey(), np.arange(21.0)
    exact = solve_ivp(model.vector_field, (0, 20), model.y0, t_eval=times, rtol=1e-10).y
    values = exact * np.random.default_rng(0).lognormal(0, 0.2, exact.shape)
    rates, couplings = (0.05, 5), (1e-3, 0.5)
    bounds = {"alpha": rates, "beta": couplings, "gamma": rates, "delta": couplings, "y0": (1, 100)}
    data = jx.Data(times, dict(zip(model.states, values)))
    return jx.Problem(model, data, noise=jx.LogNormal(), estimate=bounds)


def measure(problem: jx.Problem, starts: int, executor) -> tuple[float, float, np.ndarray]:
    """The seconds for a first small fit, those for the whole batch, and each start's result."""
    began = time.perf_counter()
    jx.fit(problem, starts=2, executor=executor, progress=False)
    compiled = time.perf_counter()
    fit = jx.fit(problem, starts=starts, executor=executor, progress=False)
    return compiled - began, time.perf_counter() - compiled, fit.starts["nll"].to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    on_cpu = jax.default_backend() == "cpu"
    parser.add_argument("--starts", type=int, default=256 if on_cpu else 65_536)
    parser.add_argument(
        "--lanes", type=int, nargs="+", default=[16] if on_cpu else [512, 2048, 8192]
    )
    options = parser.parse_args()
    print("Devices:", ", ".join(device.device_kind for device in jax.local_devices()))
    executors = {"CPU threads": jx.Threads()}
    executors |= {f"{lanes} lanes a device": jx.Devices(lanes=lanes) for lanes in options.lanes}
    problem, best = simulated_problem(), None
    print(f"{'':24}{'first fit, s':>14}{'starts/s':>10}{'best nll':>12}{'reached it':>12}")
    for name, executor in executors.items():
        first, seconds, nll = measure(problem, options.starts, executor)
        best = np.nanmin(nll) if best is None else best
        print(
            f"{name:24}{first:14.1f}{options.starts / seconds:10.0f}{np.nanmin(nll):12.5f}"
            f"{np.sum(nll < best + SAME_NLL):12}",
            flush=True,
        )
        if abs(np.nanmin(nll) - best) > SAME_NLL:
            raise SystemExit("The best fit differs from that of the CPU threads.")


if __name__ == "__main__":
    main()
