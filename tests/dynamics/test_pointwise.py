"""A model that takes `t` for the array of all times is refused, and sound ones are not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx

DATA = jx.Data([0, 1, 2], {"y": [1.0, 2.0, 3.0]})


class Formula(jx.Curve):
    text: str = eqx.field(static=True)
    k: float = 0.5
    one: tuple = (0.5,)

    def observe(self, t):
        y = jnp.exp(-self.k * t)
        names = {"t": t, "y": y, "k": self.k, "one": self.one, "jnp": jnp, "np": np, "jax": jax}
        return {"y": eval(self.text, names)}


@pytest.mark.parametrize(
    "text",
    [
        "t-t.min()",
        "t/t.max()",
        "t-t.mean()",
        "t/t.std()",
        "t-np.min(t)",
        "t-jnp.median(t)",
        "jnp.ptp(t)",
        "t/t.sum()",
        "t-jnp.nanmin(t)",
        "t-jnp.nanmean(t)",
        "jnp.percentile(t,10)",
        "t-jnp.atleast_1d(t).min()",
        "t.argmax()",
        "t-t[0]",
        "t/t[-1]",
        "len(t)",
        "t.shape[0]",
        "max(t)",
        "sum(t)",
        "t[t>0]",
        "jnp.diff(t)",
        "jnp.sort(t)",
        "jnp.cumsum(t)",
        "y/y.max()",
        "y/y.sum()",
        "y-y.mean()",
        "jnp.cumsum(y)",
        "jnp.cumprod(y)",
        "jnp.trapezoid(y,t)",
        "jnp.roll(y,1)",
        "jnp.gradient(y)",
        "jnp.convolve(y,y)",
        "jnp.interp(1,t,y)",
        "y/jnp.linalg.norm(y)",
        "jax.jit(jnp.min)(t)",
        "jax.lax.cond(k>0,jnp.min,jnp.sin,t)",
    ],
)
def test_code_for_an_array_of_times_is_explained(text):
    with pytest.raises(jx.InputError, match="`t` is one time"):
        jx.Problem(Formula(text), DATA)


@pytest.mark.parametrize(
    "text",
    [
        "jnp.sum(y)",
        "t+jnp.sum(y)/k",
        "1/jnp.sum(y)",
        "jnp.sum(t>1)",
        "jnp.sum(t>k)",
        "jnp.max(k)*t",
        "jnp.max(jnp.array([t,1]))",
        "jnp.max(jnp.array([y]))",
        "jnp.mean(one*t)",
        "jnp.cumsum(one*t)[0]",
        "jnp.max(t-one)",
        "jnp.interp(t,one,one)",
        "jnp.select([t<1],[y],0)",
        "jnp.ones_like(t)",
        "jnp.any(t>1)",
        "jnp.piecewise(t,[t<1],[0,1])",
        "jnp.polyval(one,t)",
        "jax.grad(jnp.tanh)(y)",
        "jnp.sinc(t)",
        "jax.scipy.special.logsumexp(one*t)",
        "jax.scipy.stats.norm.cdf(t)",
        "jnp.linalg.norm(y)",
        "jnp.searchsorted(one,t)",
        "jnp.sum(jnp.where(t>one,y,0))",
    ],
)
def test_code_for_one_time_is_accepted(text):
    assert jx.Problem(Formula(text), DATA, estimate=["k"]).parameters == ("k",)


def test_a_further_predictor_is_one_number_too():
    data = jx.Data([0, 1, 2], {"y": [1.0, 2.0, 3.0], "k": [3, 1, 2]})
    with pytest.raises(jx.InputError, match="once for each row"):
        jx.Problem(Formula("k - k.mean()"), data, conditions=["k"])


def test_a_needless_sum_of_states_is_accepted():
    class Shares(jx.models.Logistic):
        def vector_field(self, t, y):
            return y / jnp.sum(y[0] + 1) - jnp.mean(y[0])

        def observe(self, t, y):
            return {"y": y[0] / jnp.sum(y[0] + 1)}

    assert jx.Problem(Shares(), DATA, estimate=["y0"]).parameters == ("y0[0]",)


def test_every_kind_of_model_is_checked_and_the_line_is_shown():
    class Peak(jx.models.Logistic):
        def observe(self, t, y):
            return {"x": y[0] / y[0].max()}

    class Forced(jx.models.Logistic):
        def vector_field(self, t, y):
            return (t - t.mean()) * y

    class Counted(jx.Map):
        states = ("x",)
        y0: float = 1.0

        def step(self, n, y):
            return y + n / n.max()

    for model, line in [(Peak(), r"y\[0\].max"), (Forced(), "t.mean"), (Counted(), "n.max")]:
        with pytest.raises(jx.InputError, match=rf"(?s)test_pointwise.py.*{line}.*one time"):
            jx.simulate(model, [0, 1])
