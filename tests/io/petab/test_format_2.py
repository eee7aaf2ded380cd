"""PEtab's format 2, against closed forms and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxest as jx
from jaxest._fit.starts import latin_hypercube, starting_points
from jaxest._problem.problem import objective_of
from jaxest._report.cli import main

pytestmark = pytest.mark.usefixtures("quick_compilation")


def predictions(problem):
    objective = objective_of(problem)
    found = jax.jit(lambda values: objective.packed.predict(values))(objective.nominal)
    objective.require_solved(found.outcome)
    return objective.means(found)


def test_periods_with_their_derivatives(decay, write_format_2):
    decay.parameters(inflow=0, twice=None)
    decay.initially("twice", "2 * inflow + time")
    decay.reaction("-> A", "inflow")
    path = write_format_2(
        decay,
        parameter="basal|3|true|0|9, dose|4|true|0|9, fast|0.8|true|0|9",
        condition="rest|inflow|basal, rest|shift|0, off|inflow|0, bolus|A|A + dose * k,"
        "quick|k|fast, swap|A|k, swap|k|A, lift|shift|time, start|A|A + dose, start|shift|1",
        experiment="one|-inf|rest, one|2|off, one|2|bolus, one|3|quick, one|4|bolus, one|4|lift,"
        "two|-3|start, two|0|swap, three|-inf|rest",
        observable="y|A + shift|1, t|twice|1",
        measurement="one|2|y|1, one|4|y|1, one|5|y|1, one|5|t|1, two|-3|y|1, two|0|y|1, two|1|y|1,"
        "two|1|t|1, three|inf|y|1",
    )

    def means(values):
        basal, dose, fast = values["basal"], values["dose"], values["fast"]
        first = 2 * basal + dose / 2
        second = first * jnp.exp(-0.5 - fast) + dose * fast
        swapped = 0.5 * jnp.exp(-(2 + dose) * jnp.exp(-1.5))
        one = [first, second + 4, second * jnp.exp(-fast) + 4, 2 * basal]
        return jnp.array([*one, 3 + dose, 1.5, swapped + 1, -3, 2 * basal])

    problem = jx.read_petab(path)
    assert problem.data.experiments == ["one", "two", "three"]
    found = jax.jit(jax.value_and_grad(problem.nll))(problem.values)
    exact = jax.value_and_grad(lambda p: -jax.scipy.stats.norm.logpdf(means(p), 1).sum())
    np.testing.assert_allclose(*map(jax.tree.leaves, (found, exact(problem.values))), rtol=1e-6)


def test_a_period_keeps_concentrations_and_comes_before_the_models_events(sbml, write_format_2):
    model = sbml(size=2.0)
    model.species("A", initialConcentration=3)
    model.species("N", initialAmount=5, hasOnlySubstanceUnits=True)
    model.parameters(seen=0, count=0, level=1)
    model.event("time >= 1", seen="A")
    model.event("time >= 1 && A < 4", seen="-1")
    model.event("level > 0", at_start=True, count="count + 1")
    model.event("level > 1", count="count + 10")
    path = write_format_2(
        model,
        condition="grow|cell|4, set|A|7, up|level|2",
        experiment="e|0|, e|0.5|grow, e|1|set, r|-inf|, r|0|up",
        observable="y|A|1, n|N|1, s|seen|1, c|count|1",
        measurement="e|0.5|y|1, e|0.5|n|1, e|1|s|1, e|1|c|1, r|0|c|1, |0|y|1",
    )
    # After a pre-equilibration, a trigger that stays true does not fire, and one that turns true does.
    np.testing.assert_allclose(predictions(jx.read_petab(path)), [3, 5, 7, 1, 11, 3])


def test_mapping_placeholders_noise_and_the_command_line(sbml, write_format_2, tmp_path):
    model = sbml()
    model.species("inf", initialConcentration=2)
    law = model.reaction("inf ->", "k * X").getKineticLaw()
    law.renameSIdRefs("X", "inf")
    local = law.createLocalParameter()
    local.setId("k"), local.setValue(9)
    path = write_format_2(
        model,
        mapping="rate|r1.k, A|inf, note|",
        parameter="rate|0.5|true|0.01|9|gamma|3;0.2, gain|2|false",
        observable="y|s * A|a + b * y|log-normal|s|a;b, z|A|0.3|log-laplace",
        measurement="|1|y|2|gain|0.1;0.2|m, |2|y|3|4|0.3;0, |1|z|1",
    )

    def nll(rate):
        first, second, plain = 2 * np.array([2, 4, 1]) * np.exp(-rate * np.array([1, 2, 1]))
        normal = stats.lognorm.logpdf([2, 3], [0.1 + 0.2 * first, 0.3], scale=[first, second])
        return -normal.sum() - stats.loglaplace.logpdf(1, 1 / 0.3, scale=plain)

    best = optimize.minimize_scalar(
        lambda rate: nll(rate) - stats.gamma.logpdf(rate, 3, scale=0.2), bounds=(0.01, 9)
    )
    assert not main(["fit", str(path), "--output", str(tmp_path / "out")])
    fit = jx.load(tmp_path / "out" / "fit.jaxest")
    assert fit.estimates["rate"] == pytest.approx(best.x, rel=1e-4)
    assert fit.nll == pytest.approx(nll(best.x), abs=1e-4)
    jx.write_petab_parameters(jx.read_petab(path), fit, tmp_path / "all.tsv")
    path.write_text(path.read_text().replace("'parameter0.tsv', 'parameter1.tsv'", "../all.tsv"))
    assert jx.read_petab(path).values == fit.estimates


PRIORS = {
    "cauchy|3;5": stats.cauchy(3, 5),
    "chisquare|5": stats.chi2(5),
    "exponential|3": stats.expon(scale=3),
    "gamma|0.5;5": stats.gamma(0.5, scale=5),
    "laplace|3;5": stats.laplace(3, 5),
    "log-laplace|1;2": stats.loglaplace(1 / 2, scale=np.e),
    "log-normal|1;2": stats.lognorm(2, scale=np.e),
    "log-uniform|0.1;30": stats.loguniform(0.1, 30),
    "normal|-9;1": stats.norm(-9, 1),
    "rayleigh|3": stats.rayleigh(scale=3),
    "uniform|-1;30": stats.uniform(-1, 31),
    "|": stats.uniform(1, 6),
}


def test_priors_are_truncated_to_the_bounds_and_give_the_starts(decay, write_format_2):
    decay.parameters(**{f"p{n}": 1 for n in range(len(PRIORS))})
    rows = ",".join(f"p{n}|2|true|1|7|{cells}" for n, cells in enumerate(PRIORS))
    problem = pickle.loads(pickle.dumps(jx.read_petab(write_format_2(decay, parameter=rows))))
    masses = [own.sf(1) - own.sf(7) for own in PRIORS.values()]
    for values in np.random.default_rng(0).uniform(1, 7, (3, len(PRIORS))):
        expected = sum(own.logpdf(x) for own, x in zip(PRIORS.values(), values))
        found = problem.log_prior(dict(zip(problem.parameters, values)))
        assert found == pytest.approx(expected - np.log(masses).sum())
    starts = np.exp(starting_points(objective_of(problem), 20, 0)).T
    shares = [(own.sf(1) - own.sf(x)) / m for own, x, m in zip(PRIORS.values(), starts, masses)]
    np.testing.assert_allclose(shares[:-2], latin_hypercube(20, len(PRIORS), 0).T[:-2], atol=1e-9)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"parameter": "k|1|true|0|9|beta|1;1"}, "no priorDistribution 'beta'"),
        ({"parameter": "k|1|true|0|9|gamma|1"}, "'shape;scale'"),
        ({"parameter": "k|1|true|0|9|rayleigh|0"}, "scale of a rayleigh prior must be positive"),
        ({"parameter": "k|1|true|0|9|uniform|10;11"}, "outside the bounds"),
        ({"parameter": "k|1|true|0|9||1;2"}, "priorDistribution is missing"),
        ({"condition": "c|B|1"}, "target 'B'"),
        ({"condition": "c|A|2 * kk"}, "'kk'. Did you mean 'k'"),
        ({"condition": "c|A|1, c|A|2"}, "two different values"),
        ({"condition": "c|k|1", "parameter": "k|1|false"}, "sets it too"),
        ({"condition": "c|A|1, d|A|2", "experiment": "e|0|c, e|0|d"}, "Two conditions set 'A'"),
        ({"experiment": "e|0|c"}, "no conditionId 'c'"),
        ({"experiment": "e|inf|"}, "finite time"),
        ({"experiment": "e|2|", "measurement": "e|1|y|1"}, "start at time 2"),
        ({"measurement": "e|1|y|1"}, "no experimentId 'e'"),
        ({"measurement": "|1|y|1|||other"}, "no modelId 'other'"),
        ({"observable": "y|s * A|1||s"}, "one value for each"),
        ({"observable": "y|s * A|1||s|s"}, "different ids"),
        ({"observable": "y|A|1|poisson"}, "no noiseDistribution 'poisson'"),
        ({"mapping": "rate|r1.k"}, "no modelEntityId 'r1.k'"),
        ({"mapping": "k|A"}, "'k' must be a valid id that the model lacks"),
    ],
)
def test_faults_in_tables(decay, write_format_2, tables, message):
    with pytest.raises(jx.InputError, match=message):
        jx.read_petab(write_format_2(decay, **tables))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("language: sbml", "language: pysb", "language 'pysb' is not supported"),
        ("{m:", "{n: {location: m.xml}, m:", "Several models"),
        ("model_files", "extensions: {sciml: {required: true}}\nmodel_files", "extension 'sciml'"),
        ("measurement_files", "measurements", "'measurements' is not supported"),
    ],
)
def test_faults_in_the_yaml_file(decay, write_format_2, old, new, message):
    path = write_format_2(decay)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(jx.InputError, match=message):
        jx.read_petab(path)
