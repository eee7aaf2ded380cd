"""The calls that made the stored samples. They use only the released interface.

A checkpoint holds digests of these models' code and data, so an edit here needs new samples.
"""

import functools
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxest as jx
from jaxest import Dose

FOLDER = Path(__file__).with_name("format-1")
TIMES = np.arange(8.0)
VALUES = np.array([10.2, 5.9, 3.8, 2.1, 1.4, 0.75, 0.55, 0.3])
BOUNDS = {"a": (1, 100), "k": (0.01, 2)}
HALF_LIFE = {"half-life": lambda model: jnp.log(2) / model.k}
NOISE = {
    "normal": jx.Normal(),
    "root": jx.Normal(0.2, transform="sqrt"),
    "log": jx.LogNormal(),
    "proportional": jx.Proportional(),
    "laplace": jx.Laplace(),
    "poisson": jx.Poisson(),
    "overdispersed": jx.NegativeBinomial(0.1),
}


class Decay(jx.Curve):
    a: float = 9.0
    k: float = 0.4

    def observe(self, t):
        return {"x": self.a * jnp.exp(-self.k * t)}


class ManyOutputs(jx.Curve):
    a: float = 9.0
    k: float = 0.4
    floor: tuple = (0.1, 0.1)
    dose: float = 1.0
    names: tuple = eqx.field(static=True, default=tuple(NOISE))

    def observe(self, t):
        value = self.dose * self.a * jnp.exp(-self.k * t) + self.floor[0] + self.floor[1]
        return dict.fromkeys(self.names, value)


class Infused(jx.ODE):
    states = ("x",)
    inflow: jx.Input
    k: float = 0.5
    y0: tuple = (10.0,)

    def vector_field(self, t, y):
        return self.inflow(t) - self.k * y

    def doses(self):
        return [Dose(2.5, "x", 0.1)]


class Tracking(jx.ODE):
    """It is stiff where `k` is large."""

    states = ("x",)
    k: float = 1.0
    y0: tuple = (0.0,)

    def vector_field(self, t, y):
        return self.k * (jnp.cos(t) - y)


def decay(model=None, values=VALUES, estimate=BOUNDS, **options):
    return jx.Problem(model or Decay(), jx.Data(TIMES, {"x": values}), estimate=estimate, **options)


def penalised():
    estimate = BOUNDS | {"k": jx.Param(0.01, 2, prior=jx.Prior.normal(0.5, 0.25))}
    return decay(estimate=estimate, penalties=[jx.Sparsity("a", weight=0.1)])


def every_noise_and_penalty():
    values = np.concatenate([VALUES[:5], 2 * VALUES[:4] + 0.25])
    columns = {name: values + 0.125 * np.roll([1, -1, 0] * 3, i) for i, name in enumerate(NOISE)}
    columns |= {"poisson": np.round(values), "overdispersed": np.ceil(values)}
    data = jx.Data(
        np.concatenate([TIMES[:5], TIMES[:4]]),
        columns | {"dose": [1] * 5 + [2] * 4},
        experiment=["low"] * 5 + ["high"] * 4,
        censored={"normal": [0, 0, 0, 0, -1, 0, 0, 0, 0]},
    )
    estimate = {
        "a": jx.Param(5, 20, per_experiment=True, prior=jx.Prior.lognormal(1, 4)),
        "k": jx.Param(0.1, 1, prior=jx.Prior.laplace(0.25, 2)),
        "floor": jx.Param(0, 1, prior=jx.Prior.normal(0.1, 0.5)),
    }
    penalties = [
        jx.Sparsity("floor", weight=0.1),
        jx.Ridge("k", weight=2, centre=0.5),
        jx.Constraint(lambda model: model.floor[0] - model.floor[1], weight=100),
    ]
    return jx.Problem(
        ManyOutputs(),
        data,
        estimate=estimate,
        noise=NOISE,
        conditions=["dose"],
        penalties=penalties,
    )


def infused():
    model = Infused(jx.Input([0, 7], [0.0, 0.05]))
    data = jx.Data(TIMES, {"x": VALUES}, errors={"x": 0.2})
    cap = jx.StateConstraint(lambda model, t, y: jnp.maximum(y - 9, 0), weight=1)
    return jx.Problem(model, data, estimate={"k": (0.1, 2)}, penalties=[cap], rtol=1e-7, atol=1e-9)


def growth():
    data = jx.Data(TIMES, {"x": [4.2, 8.1, 17.9, 32.5, 55.8, 77.6, 97.4, 107.9]})
    estimate = {"r": (0.1, 3), "K": (50, 500), "y0": (1, 20)}
    return jx.Problem(jx.models.Logistic(), data, estimate=estimate)


def beetles():
    counts = {
        "L": [250, 36, 310, 15, 290],
        "P": [5, 195, 30, 250, 11],
        "A": [100, 103, 215, 228, 310],
    }
    data = jx.Data(range(5), counts)
    return jx.Problem(jx.models.LPA(), data, estimate={"b": (1, 20), "mu_l": (0, 1)})


def tracking():
    data = jx.Data(TIMES[1:], {"x": [0.62, -0.05, -0.86, -0.82, -0.01, 0.78, 0.89]})
    return jx.Problem(Tracking(), data, estimate={"k": (0.1, 1e8)}, t0=0)


def petab(name="problem"):
    return jx.read_petab(Path(__file__).with_name("petab") / f"{name}.yaml")


def adam():
    import optax

    return jx.SingleShooting(optimizer=optax.adam(0.05))


FITS = {
    "fit-penalised": (penalised, lambda: {"starts": 4}),
    "fit-every-noise": (every_noise_and_penalty, lambda: {"starts": 4, "seed": 3}),
    "fit-simplex": (
        decay,
        lambda: {"starts": 2, "method": jx.SingleShooting(optimizer=jx.NelderMead())},
    ),
    "fit-optax": (decay, lambda: {"starts": 2, "method": adam()}),
    "fit-one-step": (beetles, lambda: {"starts": 2, "method": jx.OneStep(transform="sqrt")}),
    "fit-state-constraint": (infused, lambda: {"starts": 2}),
    "fit-stiff": (tracking, lambda: {"starts": [{"k": 1.0}, {"k": 1e6}, {"k": 1e7}]}),
    "fit-multiple": (growth, lambda: {"starts": 2, "method": jx.MultipleShooting()}),
    "fit-continuous": (growth, lambda: {"starts": 2, "method": jx.ContinuousShooting()}),
    "fit-fixed-weight": (
        growth,
        lambda: {"starts": 2, "method": jx.ContinuousShooting(weight=10, knots=6)},
    ),
    "fit-petab": (petab, lambda: {"starts": 2}),
    **{
        f"fit-petab-{name}": (functools.partial(petab, name), lambda: {"starts": 2})
        for name in ("time-switch", "state-switch", "event", "equilibrated")
    },
}
"""The problem of each stored fit, and the options that it was fitted with."""


def fit(name, **options):
    problem, own = FITS[name]
    return jx.fit(problem(), **own() | options)


def stored_fit(name="fit-penalised"):
    return jx.load(FOLDER / f"{name}.jaxest", problem=FITS[name][0]())


def equal_data():
    return [jx.Data(TIMES, {"x": VALUES + shift}) for shift in (0, 0.125, 0.25, 0.5)]


def unequal_data():
    return {size: jx.Data(TIMES[:size], {"x": VALUES[:size]}) for size in (8, 5, 6, 7)}


RESUMABLE = {name: functools.partial(fit, name) for name in FITS} | {
    "fit_many-equal": lambda **run: jx.fit_many(decay(), equal_data(), starts=2, **run),
    "fit_many-unequal": lambda **run: jx.fit_many(decay(), unequal_data(), **run),
    "profile-derived": lambda **run: jx.profile(stored_fit(), "k", derived=HALF_LIFE, **run),
    "bootstrap-prior": lambda **run: jx.bootstrap(stored_fit(), n=12, derived=HALF_LIFE, **run),
    "cross_validate-weights": lambda **run: jx.cross_validate(
        penalised(), penalty_weights=[0.1, 10], folds=4, **run
    ),
    "recovery_study-model": lambda **run: jx.recovery_study(
        Decay(), n=8, times=TIMES, sigma=0.1, estimate=BOUNDS, **run
    ),
}
"""Each call has a stored result, and a checkpoint that it left half-way."""


class NoisyDecay(Decay):
    sd: float = 0.2

    def observe(self, t):
        return {"x": self.a * jnp.exp(-self.k * t), "sd": self.sd}


def study_of_fit(model, noise, bounds, **run):
    data = jx.Data(TIMES, {"x": VALUES})
    problem = jx.Problem(model, data, estimate=BOUNDS | bounds, noise={"x": noise})
    return jx.recovery_study(jx.fit(problem), **{"n": 8} | run)


CORRECTED = {
    "recovery_study-sigma-output": functools.partial(
        study_of_fit, NoisyDecay(), jx.Normal("sd"), {"sd": (0.001, 10)}
    ),
    "recovery_study-at-bound": functools.partial(
        study_of_fit, Decay(), jx.Normal(), {"a": (1, 10)}
    ),
}
"""The release's results of these calls were wrong, so each has only a half-finished checkpoint."""

INTERRUPTED_IN = {
    "fit-stiff": "fit: stiff",
    "fit-continuous": "fit: polish",
    "fit-fixed-weight": "fit: polish",
    "profile-derived": "profile: round 4",
}
"""The batch that is half-finished, where that is not the call's first."""


def equilibria():
    model = jx.models.Logistic()
    sensitivities = jx.sensitivities(model, [2.0, 8, 12, 20])
    return jx.equilibria(model, bounds={"x": (1, 200)}, fisher=jx.fisher(sensitivities, sigma=1))


OTHER_RESULTS = {
    "select_subsets": lambda: jx.select_subsets(jx.sensitivities(Decay(), TIMES), sigma=0.1),
    "interactions": lambda: jx.interactions(stored_fit("fit-every-noise"), "floor"),
    "equilibrium": lambda: equilibria()[0],
    "shooting-details": lambda: stored_fit("fit-continuous").details,
    "simulate-ode": lambda: jx.simulate(jx.models.SIR(), [0.0, 1, 2]),
    "sensitivities-fit": lambda: jx.sensitivities(stored_fit("fit-multiple")),
    "fisher-fit": lambda: jx.fisher(stored_fit()),
    "predict-bootstrap": lambda: jx.predict(
        stored_fit(), [0.5, 9.0], bootstrap=jx.load(FOLDER / "bootstrap-prior.jaxest")
    ),
}
