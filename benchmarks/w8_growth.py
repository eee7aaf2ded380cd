"""How single shooting grows with ten times the observations, experiments, states or parameters.

The model is a ring of compartments that lose mass at second order. A unit of work is one iteration
times the factor by which the problem has grown, so that linear time means an equal rate.
"""

from functools import partial

import numpy as np

from .harness import Comparison, Contender, Job, Target, Verdict, leanness

FACTOR = 10
NOISE = 0.01


def with_jaxest(starts, units, times=20, experiments=1, states=4, parameters=4) -> Job:
    import jax.numpy as jnp

    import jaxest as jx

    class Ring(jx.ODE):
        k: np.ndarray
        y0: np.ndarray
        loss: float = 0.1

        @property
        def states(self):
            return tuple(f"x{index}" for index in range(len(self.k)))

        def vector_field(self, t, y):
            return jnp.roll(self.k * y, 1) - self.k * y - self.loss * y**2

    rng, ts = np.random.default_rng(0), np.linspace(0.25, 5, times)
    model = Ring(rng.uniform(0.5, 2, states), rng.uniform(0.5, 2, states))
    exact = np.tile(jx.simulate(model, ts).states, (experiments, 1))
    data = jx.Data(
        np.tile(ts, experiments),
        dict(zip(model.states, rng.normal(exact, NOISE).T)),
        experiment=np.repeat(np.arange(experiments), times),
    )
    estimate = {f"k[{index}]": (0.1, 10) for index in range(parameters)}
    run = partial(jx.fit, jx.Problem(model, data, t0=0, estimate=estimate), starts=starts)
    iterations = int(run().starts["iterations"].sum())
    return Job(run, iterations * units, lambda fit: fit.noise_levels["sigma"])


def check(name: str, answers) -> Verdict:
    return Verdict(bool(abs(answers[name] / NOISE - 1) < 0.25), f"sigma {answers[name]:.4f}")


def comparisons(quick: bool) -> list[Comparison]:
    starts = 16 if quick else 512
    cases = {
        "observations": ("jaxest", {"times": 20 * FACTOR}),
        "experiments": ("jaxest", {"experiments": FACTOR}),
        "states": ("jaxest", {"states": 4 * FACTOR}),
        "parameters": ("jaxest, 10× the states", {"states": 4 * FACTOR, "parameters": 4 * FACTOR}),
    }
    contenders, targets = [Contender("jaxest", partial(with_jaxest, starts, 1), repeats=9)], []
    for what, (base, sizes) in cases.items():
        name, units = f"jaxest, {FACTOR}× the {what}", FACTOR ** len(sizes)
        contenders.append(Contender(name, partial(with_jaxest, starts, units, **sizes)))
        targets += [
            Target(f"linear time in {what}: rate at {FACTOR}×", 0.8, [base], name),
            Target(
                f"linear memory in {what}: peak at 1× over {FACTOR}×", 0.1, [base], name, leanness
            ),
        ]
    title = "Single shooting as the problem grows"
    return [Comparison("w8-growth", title, "Iterations × size", contenders, check, targets)]
