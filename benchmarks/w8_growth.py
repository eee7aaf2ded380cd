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


def with_own_unknowns(experiments: int) -> Job:
    """A whole fit and its report, where each experiment has its own initial amount and rate."""
    import jaxest as jx

    class Loss(jx.ODE):
        states = ("x",)
        k: float = 1.0
        y0: float = 1.0
        background: float = 0.0

        def vector_field(self, t, y):
            return -self.k * y**2

        def observe(self, t, y):
            return {"x": y[0] + self.background}

    rng, ts = np.random.default_rng(0), np.linspace(0.25, 5, 20)
    y0, k = rng.uniform(0.5, 2, (2, experiments, 1))
    values = rng.normal(y0 / (1 + k * y0 * ts) + 0.1, NOISE)
    labels = np.repeat(np.arange(experiments), ts.size)
    data = jx.Data(np.tile(ts, experiments), {"x": values.ravel()}, experiment=labels)
    own = jx.Param(0.1, 10, per_experiment=True)
    problem = jx.Problem(Loss(), data, t0=0, estimate={"k": own, "y0": own, "background": None})

    def run() -> jx.Fit:
        repr(fit := jx.fit(problem))
        return fit

    return Job(run, experiments, lambda fit: fit.noise_levels["sigma"])


def own_unknowns(counts: tuple[int, ...]) -> Comparison:
    names = ["jaxest", *(f"jaxest, {count:,} experiments" for count in counts[1:])]
    contenders = [Contender(name, partial(with_own_unknowns, n)) for name, n in zip(names, counts)]
    targets = []
    for name, count in zip(names[1:], counts[1:]):
        memory = f"linear memory: peak at {counts[0]} over {count:,}"
        targets += [
            Target(f"linear time: rate at {count:,}", 0.8, ["jaxest"], name),
            Target(memory, counts[0] / count, ["jaxest"], name, leanness),
        ]
    title = f"Whole fits from {counts[0]} experiments up, each with two unknowns of its own"
    return Comparison("w8-own-unknowns", title, "Experiments", contenders, check, targets)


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
    return [
        Comparison("w8-growth", title, "Iterations × size", contenders, check, targets),
        own_unknowns((100, 1000) if quick else (100, 1000, 10_000)),
    ]
