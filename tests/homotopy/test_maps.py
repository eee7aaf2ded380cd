"""`solve_all` on many kinds of map. Data come from running `step` itself in a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxest as jx
from jaxest._batch import Batch

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Scalar(jx.Map):
    """`x' = rule(model, n, x)`."""

    states = ("x",)
    rule: object
    a: float = 1.0
    b: float = 1.0
    c: float = 1.0
    y0: tuple = (0.5,)

    def step(self, n, y):
        return (self.rule(self, n, y[0]),)


def run(model, steps, first=0):
    rows = [np.asarray(model.initial_state(), float)]
    for n in range(first, first + steps):
        rows.append(np.array(model.step(n, rows[-1]), float))
    return np.array(rows)


def problem_of(model, steps, estimate, only=None):
    shown = [model.observe(n, y) for n, y in enumerate(run(model, steps))]
    columns = {name: [float(row[name]) for row in shown] for name in only or shown[0]}
    return jx.Problem(model, jx.Data(np.arange(steps + 1), columns), estimate=estimate)


def assert_solutions(result, *expected, rel=1e-8):
    assert result.complete and result.exact
    assert len(result.solutions) == len(expected)
    for root in expected:
        assert any(s == pytest.approx(root, rel=rel) for s in result.solutions)


def assert_recovers(problem, rel=1e-8):
    result = jx.solve_all(problem)
    assert_solutions(result, problem.values, rel=rel)
    assert result.verified == (True,)


def test_toy_example_one():
    model = Scalar(lambda m, n, x: x + m.a, a=0.7, y0=(2.0,))
    assert_recovers(problem_of(model, 1, ["a", "y0"]))


def test_toy_example_two_is_not_identifiable():
    problem = problem_of(Scalar(lambda m, n, x: x + m.a + m.b), 6, ["a", "b", "y0"])
    with pytest.raises(jx.InputError, match="^'a', 'b' cannot be identified"):
        jx.solve_all(problem)


def test_toy_affine_map_matches_its_closed_form():
    y = [1.0, 4.0, 2.5]
    problem = jx.Problem(
        Scalar(lambda m, n, x: m.a * x + m.b),
        jx.Data([0, 1, 2], {"x": y}),
        estimate=["a", "b", "y0"],
    )
    a, b = (y[1] - y[2]) / (y[0] - y[1]), (y[0] * y[2] - y[1] ** 2) / (y[0] - y[1])
    assert_solutions(jx.solve_all(problem), {"a": a, "b": b, "y0[0]": 1})


@pytest.mark.parametrize(("a", "steps"), [(0.3, 1), (0.0, 5)], ids=["short", "at rest"])
def test_more_time_points_are_needed(a, steps):
    model = Scalar(lambda m, n, x: m.a * x + m.b, a=a, b=0.5)
    with pytest.raises(jx.InputError, match="More time points are needed.*'a', 'b'"):
        jx.solve_all(problem_of(model, steps, ["a", "b"]))


def test_a_parameter_that_acts_on_nothing_is_named():
    with pytest.raises(jx.InputError, match="^'c' cannot be identified"):
        jx.solve_all(problem_of(Scalar(lambda m, n, x: m.a * x, a=2.0), 5, ["a", "c"]))


WIDE = (0.01, 20)
RULES = {
    "logistic": (lambda m, n, x: m.a * x * (1 - x / m.b), (3.7, 1.1)),
    "Beverton-Holt": (lambda m, n, x: m.a * x / (1 + x / m.b), (2.5, 3.0)),
    "Ricker": (lambda m, n, x: x * jnp.exp(m.a * (1 - x / m.b)), (2.8, 4.0)),
    "Ricker, survival": (lambda m, n, x: m.c * x + m.a * x * jnp.exp(-m.b * x), (9.0, 0.8, 0.2)),
    "Hassell": (lambda m, n, x: m.a * x / (1 + m.b * x) ** m.c, (12.0, 0.4, 4.3)),
    "theta-logistic": (lambda m, n, x: x * jnp.exp(m.a * (1 - (x / m.b) ** m.c)), (1.4, 3.0, 1.6)),
    "Maynard Smith": (lambda m, n, x: m.a * x / (1 + (m.b * x) ** m.c), (4.0, 0.6, 3.2)),
    "Gompertz": (lambda m, n, x: m.a * jnp.exp(-m.b * jnp.exp(-m.c * x)), (3.0, 2.0, 1.3)),
    "logarithm": (lambda m, n, x: m.a * jnp.log(m.b + x) + m.c, (1.5, 2.0, 0.3)),
    "root": (lambda m, n, x: jnp.sqrt(m.a + x) + m.b * x, (2.0, 0.4)),
    "tanh": (lambda m, n, x: m.a * jnp.tanh(m.b * x) - m.c * x, (2.0, 1.3, 0.9)),
    "sine": (lambda m, n, x: m.a * jnp.sin(m.b * x) + 0.1, (1.7, 2.3)),
    "forced": (lambda m, n, x: m.a * x + m.b * jnp.cos(m.c * n / 7), (0.6, 1.2, 5.0)),
    "exp of sine": (lambda m, n, x: jnp.exp(jnp.sin(m.a * x)) + m.b * x, (1.9, 0.3)),
    "sigmoid": (lambda m, n, x: m.a * jax.nn.sigmoid(m.b - m.c * x), (3.0, 2.0, 2.5)),
    "softplus": (lambda m, n, x: jax.nn.softplus(m.a - m.b * x), (2.0, 1.5)),
    "tan and atan": (lambda m, n, x: jnp.tan(m.a / 15) * x + jnp.arctan(m.b * x), (6.0, 2.0)),
    "arcsin": (lambda m, n, x: jnp.arcsin(m.a * x / 30) + m.b * jnp.cbrt(x), (5.0, 2.0)),
    "hyperbolic": (lambda m, n, x: jnp.arcsinh(m.a * x) + jnp.cosh(m.b) / 9, (2.0, 1.0)),
    "power of the step": (lambda m, n, x: m.a**n * x + m.b, (0.8, 1.5)),
    "switch": (lambda m, n, x: jnp.where(n < 3, m.a, m.b) * x, (1.5, 0.7)),
    "cond": (
        lambda m, n, x: jax.lax.cond(n % 2 == 0, lambda: m.a * x, lambda: x + m.b),
        (2.0, 3.0),
    ),
    "seasons": (
        lambda m, n, x: jnp.array([m.a, m.b, m.c])[jnp.asarray(n) % 3] * x,
        (2.0, 0.3, 1.2),
    ),
    "substeps": (
        lambda m, n, x: jax.lax.fori_loop(0, 2, lambda _, z: m.a * z + m.b, x),
        (0.9, 2.0),
    ),
    "kink in a known number": (lambda m, n, x: m.a * x + jnp.abs(m.c - n), (0.5,)),
}


@pytest.mark.parametrize("name", RULES)
def test_recovers_the_parameters_from_wide_bounds(name):
    rule, values = RULES[name]
    assert_recovers(problem_of(Scalar(rule, *values), 7, dict.fromkeys("abc"[: len(values)], WIDE)))


@pytest.mark.parametrize(
    "name", ["theta-logistic", "Hassell", "Maynard Smith", "logarithm", "root"]
)
def test_bounds_may_touch_a_singular_point(name):
    rule, values = RULES[name]
    assert_recovers(
        problem_of(Scalar(rule, *values), 7, dict.fromkeys("abc"[: len(values)], (0, 20)))
    )


def test_a_search_that_gives_up_is_not_called_complete(monkeypatch):
    monkeypatch.setattr("jaxest._homotopy.boxes.MOST_BOXES", 3)
    rule, values = RULES["Gompertz"]
    result = jx.solve_all(problem_of(Scalar(rule, *values), 7, dict.fromkeys("abc", WIDE)))
    assert not result.complete and "unsearched" in str(result)


def test_two_true_solutions():
    model = Scalar(lambda m, n, x: (m.a + m.b) * x + m.a * m.b, a=0.2, b=0.7)
    result = jx.solve_all(problem_of(model, 6, {"a": (0, 1), "b": (0, 1)}))
    assert_solutions(result, {"a": 0.2, "b": 0.7}, {"a": 0.7, "b": 0.2})
    assert result.verified == (True, True)


def test_both_branches_of_a_transcendental_equation():
    model = Scalar(lambda m, n, x: 5 * m.a * jnp.exp(-m.a) * x, a=0.4)
    other = brentq(lambda a: a * np.exp(-a) - 0.4 * np.exp(-0.4), 1, 50, xtol=1e-14)
    assert_solutions(jx.solve_all(problem_of(model, 4, {"a": (0, 50)})), {"a": 0.4}, {"a": other})


def test_every_alias_of_a_frequency():
    model = Scalar(lambda m, n, x: m.b * x + jnp.cos(m.a * (n + 1)), a=1.0, b=0.5)
    aliases = [a for k in range(17) for a in (2 * np.pi * k - 1, 2 * np.pi * k + 1) if 0 < a < 100]
    result = jx.solve_all(problem_of(model, 6, {"a": (0, 100), "b": (-1, 1)}))
    assert_solutions(result, *({"a": a, "b": 0.5} for a in aliases))


def wavy(module, a, k):
    return (
        k[0] * module.sin(k[1] * a) + k[2] * module.exp(-a * a) + module.tanh(k[3] * a) + k[4] * a
    )


class Wavy(jx.Map):
    states = ("x",)
    k: np.ndarray
    a: float = 0.0
    y0: tuple = (1.0,)

    def step(self, n, y):
        return y + wavy(jnp, self.a, self.k)


@given(st.integers(0, 2**32 - 1))
def test_agrees_with_a_fine_scan_for_sign_changes(seed):
    k = np.random.default_rng(seed).normal(size=5) * [2, 4, 2, 3, 0.3]
    grid = np.linspace(-5, 5, 100_001)
    crossings = grid[:-1][np.diff(wavy(np, grid, k) > 0.25)]
    data = jx.Data([0, 1], {"x": [1, 1.25]})
    result = jx.solve_all(jx.Problem(Wavy(k), data, estimate={"a": (-5, 5)}))
    assert result.complete and all(result.verified)
    np.testing.assert_allclose([s["a"] for s in result.solutions], crossings, atol=1e-4)


def test_data_at_zero_under_an_estimated_power():
    model = Scalar(lambda m, n, x: m.a + x**m.b, 0.7, 1.5, y0=(0.0,))
    assert_recovers(problem_of(model, 4, {"a": WIDE, "b": WIDE}))


def test_a_block_whose_predecessor_has_no_root():
    model = Scalar(lambda m, n, x: m.a + n * jnp.exp(m.a * m.b), 0.7, 1.5)
    result = jx.solve_all(problem_of(model, 4, {"a": (1, 2), "b": WIDE}))
    assert result.complete and result.solutions == []
    assert "within the bounds of 'a'." in str(result)


def test_data_outside_the_domain_of_the_map():
    data = jx.Data(range(5), {"x": [0.5, -1, 2, 3, 4]})
    model = Scalar(lambda m, n, x: m.a * jnp.log(x) + m.b)
    assert jx.solve_all(jx.Problem(model, data, estimate=["a", "b"])).solutions == []


def test_only_the_initial_state_is_measured():
    problem = jx.Problem(
        Scalar(lambda m, n, x: m.a * x), jx.Data([0], {"x": [0.5]}), estimate=["a"]
    )
    with pytest.raises(jx.InputError, match="More time points"):
        jx.solve_all(problem)


@pytest.mark.parametrize("name", ["logistic", "Ricker", "Gompertz"])
def test_no_solution_within_the_bounds(name):
    rule, values = RULES[name]
    bounds = dict.fromkeys("abc"[: len(values)], WIDE) | {"a": (5, 9)}
    problem = problem_of(Scalar(rule, *values), 7, bounds)
    result = jx.solve_all(problem)
    assert result.complete and not result.exact and result.solutions == []
    assert 5 <= result.starts[0]["a"] <= 9


def test_complex_roots_are_no_solutions():
    data = jx.Data([0, 1], {"x": [0.5, -1]})
    result = jx.solve_all(jx.Problem(Scalar(lambda m, n, x: m.a**2 * x), data, estimate=["a"]))
    assert result.complete and result.solutions == []
    np.testing.assert_allclose(sorted(result.blocks[0].roots.imag.ravel()), [-(2**0.5), 2**0.5])


def test_unused_data_rule_out_a_root():
    problem = problem_of(Scalar(lambda m, n, x: m.a**2 * x + m.a * n, a=0.8), 4, ["a"])
    result = jx.solve_all(problem)
    assert_solutions(result, {"a": 0.8})
    assert result.rejected == [pytest.approx({"a": -0.8})]
    assert len(jx.solve_all(problem, polish=False).solutions) == 2


@pytest.mark.parametrize(
    "rule",
    [lambda m, n, x: x + (m.a - 1) ** 2, lambda m, n, x: x * jnp.cos(m.a - 1)],
    ids=["polynomial", "transcendental"],
)
def test_a_double_root_is_found_once_and_not_verified(rule):
    result = jx.solve_all(problem_of(Scalar(rule), 3, {"a": (-2, 3)}))
    assert_solutions(result, {"a": 1}, rel=1e-6)
    assert result.verified == (False,)


def test_two_roots_that_nearly_meet():
    model = Scalar(lambda m, n, x: x * jnp.cos(m.a), a=1e-4)
    result = jx.solve_all(problem_of(model, 3, {"a": (-2, 3)}))
    assert_solutions(result, {"a": 1e-4}, {"a": -1e-4}, rel=1e-6)


@pytest.mark.parametrize("bounds", [(0, 1), (-1, 0), (-1, 1)])
def test_a_root_at_zero_or_on_a_bound(bounds):
    model = Scalar(lambda m, n, x: m.a * x * jnp.exp(-m.b * x) + x / 3, a=1.1, b=0.0)
    assert_recovers(problem_of(model, 4, {"a": (0, 5), "b": bounds}))


def test_a_curve_of_solutions_is_not_called_complete():
    """With a = 0, any b fits, although the Jacobian has full rank elsewhere."""
    model = Scalar(lambda m, n, x: 2 * x + m.a * (1 + m.b * x), a=0.0)
    result = jx.solve_all(problem_of(model, 4, {"a": (-1, 1), "b": (-1, 1)}))
    assert not result.complete and "incomplete" in str(result)


def test_roots_of_a_cleared_denominator_are_not_solutions():
    model = Scalar(lambda m, n, x: x * (m.a**2 - 1) / (m.a - 1), a=2.0)
    for options in ({}, {"degree": 3}):
        assert_solutions(jx.solve_all(problem_of(model, 1, ["a"]), **options), {"a": 2})


class Quadrics(jx.Map):
    """Each state gains a quadratic form in `p`."""

    states = ("u", "v", "w")
    p: np.ndarray
    forms: np.ndarray
    y0: tuple = (1.0, 1.0, 1.0)

    def step(self, n, y):
        extended = jnp.concatenate([jnp.ones(1), self.p])
        return y + self.forms @ extended @ extended


@given(st.integers(0, 2**32 - 1))
def test_two_roots_planted_in_random_quadrics(seed):
    random = np.random.default_rng(seed)
    planted, forms = random.uniform(-1, 1, (2, 3)), random.normal(size=(3, 4, 4))
    first, second = (forms @ np.r_[1, p] @ np.r_[1, p] for p in planted)
    gap = planted[0] - planted[1]
    forms[:, 0, 1:] -= np.outer(first - second, gap) / (gap @ gap)
    result = jx.solve_all(problem_of(Quadrics(planted[0], forms), 1, {"p": (-2, 2)}))
    found = result.to_frame().to_numpy(float)[:, :3]
    assert result.complete and result.blocks[0].paths == 8
    assert all(abs(found - p[None]).max(axis=1).min() < 1e-8 for p in planted)
    for p in found:
        np.testing.assert_allclose(
            forms @ np.r_[1, p] @ np.r_[1, p],
            forms @ np.r_[1, planted[0]] @ np.r_[1, planted[0]],
            atol=1e-10,
        )


class Community(jx.Map):
    states = ("u", "v", "w")
    r: np.ndarray = np.array([1.9, 1.2, 2.4])
    A: np.ndarray = np.array([[-1.0, -0.3, 0.1], [0.2, -0.8, -0.4], [-0.5, 0.0, -1.3]])
    y0: tuple = (0.3, 1.0, 0.6)

    def step(self, n, y):
        return y * jnp.exp(self.r + self.A @ y)


def test_array_parameters_fall_into_a_block_for_each_species():
    problem = problem_of(Community(), 8, {"r": (0, 5), "A": (-3, 3)})
    result = jx.solve_all(problem)
    assert_solutions(result, problem.values)
    assert [len(block.parameters) for block in result.blocks] == [4, 4, 4]


def test_some_entries_of_an_array():
    assert_recovers(
        problem_of(Community(), 4, {"r[1]": (0, 5), "A[1,2]": (-3, 3), "A[2,0]": (-3, 3)})
    )


def test_too_many_paths_are_refused():
    problem = problem_of(Community(), 8, {"r": (0, 5), "A": (-3, 3)})
    with pytest.raises(jx.InputError, match="20,736 paths.*`max_paths` is 10,000"):
        jx.solve_all(problem, degree=12)


def test_a_large_polynomial_system_is_refused_before_it_is_written_out():
    class Dense(jx.Map):
        states = ("x",)
        p: np.ndarray = np.linspace(0.1, 0.2, 12)
        y0: tuple = (0.5,)

        def step(self, n, y):
            return ((self.p @ jnp.cos(jnp.arange(12.0) ** 2 * (n + 1))) ** 9 + self.p[n % 12],)

    with pytest.raises(jx.InputError, match="282,429,536,481 paths"):
        jx.solve_all(problem_of(Dense(), 12, ["p"]))


class Epidemic(jx.Map):
    states = ("S", "I")
    beta: float = 0.9
    gamma: float = 0.25
    y0: tuple = (0.95, 0.02)

    def step(self, n, y):
        new = self.beta * y[0] * y[1]
        return jnp.asarray(y).at[0].add(-new).at[1].set(y[1] * (1 - self.gamma) + new)


def test_an_unobserved_state_and_its_start():
    bounds = {"beta": (0, 5), "gamma": (0, 1), "y0": (0, 1)}
    assert_recovers(problem_of(Epidemic(), 9, bounds, only=["I"]), rel=1e-7)


class Incidence(Epidemic):
    increments = ("cases",)

    def observe(self, n, y):
        return {"cases": -y[0]}


def test_increments():
    cases = -np.diff(run(Epidemic(), 6)[:, 0])
    data = jx.Data(np.arange(1, 7), {"cases": cases})
    assert_recovers(jx.Problem(Incidence(), data, t0=0, estimate={"beta": (0, 5), "gamma": (0, 1)}))


class HostParasitoid(jx.Map):
    states = ("H", "P")
    growth: float = 2.0
    attack: float = 0.07
    c: float = 1.2
    y0: tuple = (20.0, 8.0)

    def step(self, n, y):
        escape = jnp.exp(-self.attack * y[1])
        return self.growth * y[0] * escape, self.c * y[0] * (1 - escape)


@pytest.mark.parametrize("only", [["H", "P"], ["H"], ["P"]])
def test_nicholson_bailey(only):
    bounds = {"growth": (1, 10), "attack": (0.001, 1), "c": (0.1, 10)}
    assert_recovers(problem_of(HostParasitoid(), 7, bounds, only=only))


class Reported(Scalar):
    def observe(self, n, y):
        return {"scaled": self.c * y[0], "log": jnp.log(y[0]), "square": y[0] ** 2}


@pytest.mark.parametrize(("output", "names"), [("scaled", "abc"), ("log", "ab"), ("square", "ab")])
def test_outputs_that_are_functions_of_the_state(output, names):
    model = Reported(RULES["logistic"][0], 3.7, 1.1, 2.0)
    assert_recovers(problem_of(model, 6, dict.fromkeys(names, WIDE), only=[output]))


def test_only_every_third_step_is_measured():
    model = Scalar(RULES["logistic"][0], 3.2, 1.1, y0=(0.1,))
    data = jx.Data([0, 3, 6, 9], {"x": run(model, 9)[::3, 0]})
    assert_recovers(jx.Problem(model, data, estimate={"a": (1, 4), "b": (0.5, 2)}))


def test_a_long_unobserved_chain_is_refused_at_once():
    model = Scalar(RULES["logistic"][0], 2.0, 1.0, y0=(1e-9,))
    data = jx.Data([0, 14, 28], {"x": run(model, 28)[::14, 0]})
    with pytest.raises(jx.InputError, match="too large.*unobserved states.*jx.fit"):
        jx.solve_all(jx.Problem(model, data, estimate={"a": (1.5, 2.5), "b": (0.5, 2)}))


class Harvested(jx.Map):
    states = ("x",)
    effort: jx.Input
    r: float = 0.9
    q: float = 0.3
    K: float = 5.0
    y0: tuple = (1.0,)

    def step(self, n, y):
        return y * jnp.exp(self.r * (1 - y / self.K)) - self.q * self.effort(n) * y


def test_experiments_with_conditions_an_input_and_their_own_starts():
    effort = jx.Input([1990, 1992, 1996], [0.0, 1.0, 0.3])
    cases = {"small": (2.0, 0.4), "large": (9.0, 1.5)}
    series = [run(Harvested(effort, K=K, y0=(x,)), 5, first=1990)[:, 0] for K, x in cases.values()]
    data = jx.Data(
        np.tile(np.arange(1990, 1996), 2),
        {"x": np.concatenate(series), "K": np.repeat([2.0, 9.0], 6)},
        experiment=np.repeat(list(cases), 6),
    )
    estimate = {"r": (0.01, 5), "q": (0, 2), "y0": jx.Param(0.1, 10, per_experiment=True)}
    problem = jx.Problem(Harvested(effort), data, t0=1990, conditions=["K"], estimate=estimate)
    truth = {"r": 0.9, "q": 0.3, "y0[0]@small": 0.4, "y0[0]@large": 1.5}
    assert_solutions(jx.solve_all(problem), truth)


def test_rows_in_any_order_repeated_or_censored():
    model = Scalar(RULES["Ricker"][0], 2.8, 4.0)
    times = np.array([3, 1, 0, 1, 4, 2, 5])
    values = np.where(times == 5, 100, run(model, 5)[times, 0])
    data = jx.Data(times, {"x": values}, censored={"x": -1 * (times == 5)})
    assert_recovers(jx.Problem(model, data, estimate={"a": WIDE, "b": WIDE}))


def test_a_list_gives_what_each_problem_gives_alone():
    rule = RULES["Ricker, survival"][0]
    bounds = {"a": WIDE, "b": WIDE}
    problems = [problem_of(Scalar(rule, 9.0, 0.8, c), 5, bounds) for c in (0.2, 0.0, 0.4)]
    problems.insert(1, problem_of(Epidemic(), 3, ["beta", "gamma"]))
    for problem, result in zip(problems, jx.solve_all(problems), strict=True):
        assert_solutions(result, problem.values)
    assert jx.solve_all([]) == []


@pytest.mark.parametrize(
    ("rule", "name"),
    [
        (lambda m, n, x: jnp.abs(m.a * x), "abs"),
        (lambda m, n, x: m.a * jnp.maximum(x, 0), "maximum"),
        (lambda m, n, x: jnp.floor(m.a) + x, "floor"),
        (lambda m, n, x: jnp.where(x > m.a, x, 2 * x), "where"),
        (lambda m, n, x: jnp.clip(m.a * x, 0, 1), "clip"),
        (lambda m, n, x: jax.nn.relu(m.a * x), "relu"),
        (lambda m, n, x: jax.scipy.special.erf(m.a * x), "erf"),
        (lambda m, n, x: (m.a * x) % 1, "rem"),
    ],
)
def test_other_operations_are_refused_by_name(rule, name):
    problem = jx.Problem(Scalar(rule), jx.Data([0, 1], {"x": [0.5, 0.7]}), estimate={"a": WIDE})
    with pytest.raises(jx.InputError, match=rf"{name}.*Scalar\.step.*jx\.fit"):
        jx.solve_all(problem)


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 0},
        {"degree": 2.5},
        {"degree": 500},
        {"tolerance": 0},
        {"tolerance": float("nan")},
        {"polish": "yes"},
        {"max_paths": 0},
        {"max_misfit": -1},
    ],
)
def test_bad_options(options):
    with pytest.raises(jx.InputError, match=next(iter(options))):
        jx.solve_all(problem_of(Epidemic(), 3, ["beta"]), **options)


@pytest.mark.parametrize("options", [{"polish": False}, {"degree": 2}])
def test_max_misfit_without_polish_is_not_ignored_in_silence(options):
    with pytest.warns(UserWarning, match="max_misfit has no effect.*polish=True"):
        jx.solve_all(problem_of(Epidemic(), 3, ["beta"]), max_misfit=1e-8, **options)


def test_every_path_runs_on_the_executor_that_was_given(monkeypatch):
    executor, used, run = jx.Threads(1), [], Batch.run

    def record(batch, task, items):
        used.append(batch.executor)
        return run(batch, task, items)

    monkeypatch.setattr(Batch, "run", record)
    monkeypatch.setattr("jaxest._homotopy.continuation._start_systems", {})

    def rule(m, n, x):
        return m.a**2 * x

    problems = [problem_of(Scalar(rule, a), 1, {"a": (0, 9)}) for a in (2.0, 3.0, 4.0, 5.0)]
    for problem, result in zip(problems, jx.solve_all(problems, executor=executor)):
        assert_solutions(result, problem.values)
    assert len(used) >= 3  # The random system, a typical problem, and all the problems.
    assert all(each is executor for each in used)


def test_bad_problems():
    class Line(jx.Curve):
        a: float = 1.0

        def observe(self, t):
            return {"x": self.a * t}

    with pytest.raises(jx.InputError, match="jx.Map.*jx.fit"):
        jx.solve_all(jx.Problem(Line(), jx.Data([1], {"x": [2]})))
    with pytest.raises(jx.InputError, match="takes a jx.Problem"):
        jx.solve_all(Epidemic())
    with pytest.raises(jx.InputError, match="finite bounds for 'attack'"):
        jx.solve_all(problem_of(HostParasitoid(), 4, {"attack": None, "growth": None}))
    logarithm = Scalar(lambda m, n, x: jnp.log(m.a) + x)
    with pytest.raises(jx.InputError, match="`log` has no Taylor series"):
        jx.solve_all(problem_of(logarithm, 2, {"a": (-3, 2)}), degree=3)


def test_data_that_no_parameter_can_fit_are_reported():
    data = jx.Data([0, 1, 2], {"x": [1.0, 2.0, 4.0]})
    result = jx.solve_all(jx.Problem(Scalar(lambda m, n, x: m.a * x), data, estimate=["a"]))
    assert result.contradicted == ("x(0)",) and not result.exact
    assert "check its initial state" in " ".join(str(result).split())


@pytest.mark.parametrize(("bounds", "count"), [((-2, 2), 2), ((1, 2), 0), (None, 2)])
def test_report_frame_plot_and_file(bounds, count, tmp_path):
    import matplotlib.pyplot as plt

    model = Scalar(lambda m, n, x: m.a**2 * x + m.b, a=0.5)
    result = jx.solve_all(problem_of(model, 4, {"a": bounds, "b": (0, 2)}))
    assert str(result).startswith(f"{count or 'No'} solution")
    assert "Every path is accounted for" in result._repr_html_()
    frame = result.to_frame()
    assert list(frame) == ["a", "b", "misfit", "verified"] and len(frame) == count
    figure = result.plot()
    assert [panel.get_ylabel() for panel in figure.axes] == ["a", "b"]
    plt.close(figure)
    result.save(tmp_path / "roots.jaxest")
    loaded = jx.load(tmp_path / "roots.jaxest")
    assert loaded.solutions == result.solutions and str(loaded) == str(result)


def test_large_terms_that_cancel_do_not_hide_the_root():
    class Outbreak(jx.Map):
        states = ("S",)
        beta: float = 1.0
        y0: tuple = (6e7 - 10,)

        def step(self, n, y):
            return y - self.beta * y * (6e7 - y) / 6e7

        def observe(self, n, y):
            return {"I": 6e7 - y[0]}

    ill = [10.0]
    for _ in range(5):
        ill.append(ill[-1] + 0.4 * ill[-1] * (1 - ill[-1] / 6e7))
    problem = jx.Problem(Outbreak(), jx.Data(range(6), {"I": ill}), estimate={"beta": (0, 2)})
    assert jx.solve_all(problem).solutions == [{"beta": pytest.approx(0.4)}]


def test_a_map_may_be_undefined_in_most_of_its_bounds():
    class Filling(jx.Map):
        states = ("x",)
        K: float = 100.0
        y0: tuple = (97.0,)

        def step(self, n, y):
            return y + 0.2 * jnp.sqrt(self.K - y)

    data = jx.Data(range(5), {"x": jx.simulate(Filling(), range(5))["x"]})
    problem = jx.Problem(Filling(K=1.0), data, estimate={"K": (0, 102)})
    assert jx.solve_all(problem).solutions == [{"K": pytest.approx(100)}]
