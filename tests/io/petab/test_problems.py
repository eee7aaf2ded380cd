"""PEtab's tables, against likelihoods in closed form."""

import math
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxest as jx
from jaxest._batch import shipping
from jaxest._batch.digest import digests
from jaxest._fit.starts import latin_hypercube, starting_points
from jaxest._model.layout import layout_and_arrays
from jaxest._problem.problem import objective_of


def parameter(name, value, **cells):
    return {"parameterId": name, "nominalValue": value, **cells}


def measurement(condition, time, value, **cells):
    return {"simulationConditionId": condition, "time": time, "measurement": value, **cells}


@pytest.fixture
def overridden(decay, write_problem):
    """A problem that sets slots in every way that the tables allow."""
    decay.parameters(spare=0.9, total=None)
    decay.initially("total", "2 * spare")
    noise = "noiseParameter1_y + 0.1 * y"
    return write_problem(
        decay,
        parameters=[
            parameter("k_slow", 0.2, parameterScale="log10", lowerBound=0.01, note="kept"),
            parameter("gain", 3, parameterType="kinetic"),
            parameter("sd", 0.4, parameterScale="log", lowerBound=0.01),
            parameter("dose", 5, estimate=0),
        ],
        conditions=[
            {"conditionId": "01", "k": "k_slow", "A": "dose"},
            {"conditionId": "1", "k": "NaN", "A": "total"},
            {"conditionId": "1.0", "k": "spare", "A": ""},
        ],
        observables=[
            {"observableFormula": "observableParameter1_y * A", "noiseFormula": noise},
            {"observableId": "z", "noiseFormula": "sd", "observableTransformation": "log10"}
            | {"noiseDistribution": "laplace"},
        ],
        measurements=[
            measurement("01", 1, 11, observableParameters="gain", noiseParameters="sd"),
            measurement("01", 1, 9, observableParameters=2, noiseParameters="spare"),
            measurement("1", 2, 4, observableParameters="dose", noiseParameters="sd"),
            measurement("1.0", 1, 0.7, observableId="z"),
        ],
    )


def overridden_nll(k_slow=0.2, gain=3.0, sd=0.4, dose=5.0):
    means = np.array([gain * dose, 2 * dose, dose * 1.8]) * np.exp([-k_slow, -k_slow, -1])
    normal = stats.norm.logpdf([11, 9, 4], means, np.array([sd, 0.9, sd]) + 0.1 * means).sum()
    laplace = stats.laplace.logpdf(np.log10(0.7), np.log10(2 * np.exp(-0.9)), sd)
    return -(normal + laplace - np.log(0.7 * np.log(10)))


def test_conditions_overrides_and_noise(overridden):
    problem = jx.read_petab(overridden)
    assert isinstance(problem, jx.Problem)
    assert problem.values == {"k_slow": 0.2, "gain": 3, "sd": 0.4}
    assert problem.data.experiments == ["01", "1", "1.0"]
    assert problem.nll() == pytest.approx(overridden_nll())
    assert problem.nll({"dose": 4, "gain": 2}) == pytest.approx(overridden_nll(dose=4, gain=2))
    with pytest.raises(jx.InputError, match="Did you mean 'k_slow'"):
        problem.nll({"kslow": 1})
    for name, slope in jax.grad(problem.nll)(problem.values).items():
        up, down = (overridden_nll(**{name: problem.values[name] + h}) for h in (1e-6, -1e-6))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_equilibration_in_some_experiments_and_a_steady_state_measurement(decay, write_problem):
    decay.species("B", initialConcentration=7)
    decay.parameters(inflow=None)
    decay.reaction("-> A", "inflow")
    decay.reaction("-> B", "A - B")
    rest = {"preequilibrationConditionId": "rest"}
    path = write_problem(
        decay,
        parameters=[parameter("k", 0.5), parameter("basal", 3)],
        conditions=[
            {"conditionId": "rest", "inflow": "basal"},
            {"conditionId": "stop", "inflow": 0},
            {"conditionId": "wash", "inflow": 1, "A": 0},
        ],
        observables=[{}, {"observableId": "b", "observableFormula": "B"}],
        measurements=[
            measurement("stop", 2, 1, **rest),
            measurement("stop", 2, 1),
            measurement("wash", 2, 1, **rest),
            measurement("wash", 0, 1, observableId="b", **rest),
            measurement("wash", "inf", 1, observableId="b", **rest),
        ],
    )

    def expected(values):
        k, level = values["k"], values["basal"] / values["k"]
        left = jax.numpy.exp(-2 * k)
        means = [level * left, 2 * left, (1 - left) / k, level, 1 / k]
        return sum(0.5 * (mean - 1) ** 2 + 0.5 * math.log(2 * math.pi) for mean in means)

    problem = jx.read_petab(path)
    value, slopes = jax.jit(jax.value_and_grad(problem.nll))(problem.values)
    assert value == pytest.approx(expected(problem.values))
    for name, slope in jax.grad(expected)(problem.values).items():
        assert float(slopes[name]) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "scale", "log_density"),
    [
        ("normal", "log10", lambda x: stats.norm.logpdf(x, 0.3, 2)),
        ("laplace", "lin", lambda x: stats.laplace.logpdf(x, 0.3, 2)),
        ("logNormal", "log10", lambda x: stats.lognorm.logpdf(x, 2, scale=np.exp(0.3))),
        ("logLaplace", "lin", lambda x: stats.loglaplace.logpdf(x, 1 / 2, scale=np.exp(0.3))),
        ("parameterScaleNormal", "log10", lambda x: stats.norm.logpdf(np.log10(x), 0.3, 2)),
        ("parameterScaleNormal", "lin", lambda x: stats.norm.logpdf(x, 0.3, 2)),
        ("parameterScaleLaplace", "log", lambda x: stats.laplace.logpdf(np.log(x), 0.3, 2)),
    ],
)
def test_objective_priors(decay, write_problem, kind, scale, log_density):
    prior = {"objectivePriorType": kind, "objectivePriorParameters": "0.3;2"}
    row = parameter("k", 0.5, parameterScale=scale, lowerBound=0.01, **prior)
    problem = jx.read_petab(write_problem(decay, parameters=[row]))
    change = problem.log_prior({"k": 4.0}) - problem.log_prior()
    assert change == pytest.approx(log_density(4.0) - log_density(0.5))
    assert problem.nll() == pytest.approx(-stats.norm.logpdf(1, 2 * np.exp(-0.5)))


def test_a_uniform_prior_narrows_the_bounds_and_a_blank_value_lies_between(decay, write_problem):
    prior = {"objectivePriorType": "parameterScaleUniform", "objectivePriorParameters": "-3;0"}
    row = parameter("k", "", parameterScale="log10", lowerBound=0.01, **prior)
    problem = jx.read_petab(write_problem(decay, parameters=[row]))
    assert problem.bounds == {"k": (0.01, 1)}
    assert problem.values == pytest.approx({"k": 0.1})


@pytest.mark.parametrize(
    ("kind", "distribution"),
    [
        ("uniform", stats.uniform(0.3, 1.7)),
        ("parameterScaleUniform", stats.loguniform(10**0.3, 100)),
        ("laplace", stats.laplace(0.3, 2)),
        ("logNormal", stats.lognorm(2, scale=np.exp(0.3))),
    ],
)
def test_initialization_priors_shape_the_starts(decay, write_problem, kind, distribution):
    prior = {"initializationPriorType": kind, "initializationPriorParameters": "0.3;2"}
    row = parameter("k", 0.5, parameterScale="log10", lowerBound=0.01, **prior)
    problem = jx.read_petab(write_problem(decay, parameters=[row]))
    expected = np.clip(distribution.ppf(latin_hypercube(20, 1, 0)), 0.01, 10)
    np.testing.assert_allclose(np.exp(starting_points(objective_of(problem), 20, 0)), expected)


def test_a_misnamed_prior_column_is_reported(decay, write_problem):
    row = parameter("k", 0.5, objectivePrior="normal", objectivePriorParameters="0.3;2")
    problem = jx.read_petab(write_problem(decay, parameters=[row]))
    assert (
        "'objectivePrior', 'objectivePriorParameters' are not used"
        in objective_of(problem).notes[0]
    )


def test_fit_and_write_the_estimates_back(decay, write_problem):
    rows = [measurement("c", t, 2 * np.exp(-0.8 * t)) for t in (1, 2, 3)]
    start = parameter("k", 0.5, parameterScale="log10", lowerBound=0.01, note="a, b")
    path = write_problem(decay, parameters=[start], measurements=rows)
    problem = jx.read_petab(path)
    fit = jx.fit(problem)
    assert fit.estimates == pytest.approx({"k": 0.8})
    information = sum((2 * t * np.exp(-0.8 * t)) ** 2 for t in (1, 2, 3))
    assert fit.standard_errors["k"] == pytest.approx(information**-0.5, rel=1e-5)

    table = path.with_name("parameters.tsv")
    before = pd.read_csv(table, sep="\t")
    jx.write_petab_parameters(problem, fit, table)
    assert jx.read_petab(path).values == fit.estimates
    others = before.columns.drop("nominalValue")
    pd.testing.assert_frame_equal(pd.read_csv(table, sep="\t")[others], before[others])
    for wrong, message in [({"kk": 1}, "no parameterId"), ({"k": np.nan}, "Nothing was written")]:
        with pytest.raises(jx.InputError, match=message):
            jx.write_petab_parameters(problem, wrong, table)


def test_reading_again_or_unpickling_gives_an_equal_model(overridden):
    problem = jx.read_petab(overridden)
    unpickled = [pickle.loads(pack(problem)) for pack in (pickle.dumps, shipping.pack)]
    for other in (jx.read_petab(overridden), *unpickled):
        assert len({layout_and_arrays(problem.model)[0], layout_and_arrays(other.model)[0]}) == 1
        assert digests(objective_of(other).packed) == digests(objective_of(problem).packed)


def test_another_process_reads_the_same_problem_without_heavy_imports(overridden):
    script = (
        "import sys, jaxest; from jaxest._batch.digest import digests;"
        "print(*digests(jaxest.read_petab(sys.argv[1])._objective.packed),"
        "*{'petab', 'sympy', 'pandas'}.intersection(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, overridden], text=True)
    assert tuple(printed.split()) == digests(objective_of(jx.read_petab(overridden)).packed)


def test_slots_keep_the_order_of_the_condition_table(decay, write_problem):
    """In any other order, compiled programs and checkpoints might not carry over to a new process."""
    values = dict.fromkeys("hbfdgcea", 1)
    decay.parameters(**values)
    decay.reaction("-> A", " + ".join(sorted(values)))
    model = jx.read_petab(write_problem(decay, conditions=[values])).model
    assert model.entry_labels()["dynamic"] == tuple(values)


def test_several_tables_of_a_kind(decay, write_problem):
    path = write_problem(decay, conditions=[{"k": 1}])
    extra = {
        "conditions": "conditionId\tA\r\nd\t4\r\n",
        "measurements": "\ufefftime\tmeasurement\tobservableId\tsimulationConditionId\n"
        "2\t3\ty\td\n\n",
    }
    for name, text in extra.items():
        path.with_name(f"more_{name}.tsv").write_bytes(text.encode())
        path.write_text(path.read_text().replace(f"[{name}.tsv", f"[{name}.tsv, more_{name}.tsv"))
    expected = -stats.norm.logpdf([1, 3], [2 / np.e, 4 / np.e]).sum()
    assert jx.read_petab(path).nll() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "rows", "message"),
    [
        ("parameters", [parameter("kk", 1)], "'kk'. Did you mean 'k'"),
        ("parameters", [parameter("A", 1)], "set in the condition table"),
        ("parameters", [parameter("k", 1), parameter("k", 2)], "line 3.*defined differently"),
        ("parameters", [parameter("k", "", estimate=0)], "nominalValue is missing"),
        ("parameters", [parameter("k", "1,5")], "nominalValue must be a number"),
        ("parameters", [parameter("k", 1, estimate=2)], "0 or 1"),
        ("parameters", [parameter("k", 1, parameterScale="log2")], "no parameterScale 'log2'"),
        ("parameters", [parameter("k", 1, parameterScale="log", lowerBound=-3)], "positive bounds"),
        ("parameters", [parameter("k", 1, lowerBound=11)], "lies above"),
        ("parameters", [parameter("k", 1, objectivePriorType="gamma")], "'gamma'"),
        ("parameters", [parameter("k", 1, objectivePriorType="normal")], "two numbers"),
        ("conditions", [{"B": 1}], "column 'B'"),
        ("conditions", [{"k": "2 * k"}], r"no parameter '2 \* k'"),
        ("observables", [{"observableFormula": "A + offset"}], "Observable 'y'.*'offset'"),
        ("observables", [{"observableFormula": "2 * y"}], "in terms of itself"),
        ("observables", [{"observableFormula": "observableParameter2_y"}], "without gaps"),
        ("observables", [{"noiseFormula": "noiseParameter1_y"}], "one value for each"),
        ("observables", [{"noiseFormula": 0}], "noise must be positive"),
        ("observables", [{"noiseDistribution": "poisson"}], "no noiseDistribution 'poisson'"),
        ("measurements", [{"observableId": "Y"}], "line 2.*Did you mean 'y'"),
        ("measurements", [{"preequilibrationConditionId": "rest"}], "no conditionId 'rest'"),
        ("measurements", [{"noiseParameters": 0.1}], "0 placeholders"),
        ("measurements", [{"measurement": "NaN"}], "measurement is missing"),
        ("measurements", [{"time": -1}], "start at time 0"),
        ("measurements", [{"measurementType": "ordinal"}], "'ordinal' is not supported"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_in_tables(decay, write_problem, table, rows, message):
    with pytest.raises(jx.InputError, match=message):
        jx.read_petab(write_problem(decay, **{table: rows}))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("problem.yaml", "version: 1", "version: 3.0.0", "format version 3.0.0 is not supported"),
        ("problem.yaml", "format_version: 1", "", "has a format_version"),
        ("problem.yaml", "problems:", "extensions: {sciml: 1}\nproblems:", "'extensions'"),
        ("problem.yaml", "problems:", "problems:\n- {sbml_files: [b.xml]}", "Several problems"),
        ("problem.yaml", "[model.xml]", "[model.xml, model.xml]", "Several sbml_files"),
        ("problem.yaml", "[model.xml]", "['file:///model.xml']", "is a URL"),
        ("problem.yaml", "[model.xml]", "[other.xml]", "no file.*other.xml"),
        ("problem.yaml", "[model.xml]", "[model.xml", "not valid YAML"),
        ("measurements.tsv", "\t", ",", "separated by tabs"),
        ("measurements.tsv", "1\n", "1\t2\n", "5 cells for 4 columns"),
        ("model.xml", "</model>", "", "model.xml: This is not valid SBML"),
        ("model.xml", "listOfReactions", "listOfReaction", "not valid SBML"),
    ],
)
def test_faults_in_files(decay, write_problem, file, old, new, message):
    path = write_problem(decay)
    path.with_name(file).write_text(path.with_name(file).read_text().replace(old, new))
    with pytest.raises(jx.InputError, match=message):
        jx.read_petab(path)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"jaxest\[petab\]"):
        jx.read_petab("problem.yaml")


def test_a_published_problem_is_fitted_despite_its_nominal_values_and_few_data(
    decay, write_problem
):
    decay.parameters(idle=1)
    outside = {"parameterId": "k", "parameterScale": "log", "lowerBound": 0.01, "nominalValue": 0}
    path = write_problem(decay, parameters=[outside, {"parameterId": "idle", "nominalValue": 1}])
    fit = jx.fit(jx.read_petab(path))
    assert fit.estimates["k"] == pytest.approx(np.log(2), rel=1e-4)
    assert fit.confounded == (("idle",),) and "nearer one: 'k'" in fit.warnings[-1]


def test_a_blank_condition_is_the_models_number(decay, write_problem):
    conditions = [{}, {"conditionId": "d", "k": 1}]
    measurements = [{}, {"simulationConditionId": "d"}]
    problem = jx.read_petab(write_problem(decay, conditions=conditions, measurements=measurements))
    slope = jx.sensitivities(problem.model, [1.0], wrt="k", solver=jx.Rodas5P()).values
    assert slope[0, 0, 0] == pytest.approx(-2 * np.exp(-0.5))


@pytest.fixture
def equilibrated(decay, write_problem):
    """Six experiments with four pre-equilibrations, of which three have equal values."""
    decay.parameters(inflow=None)
    decay.reaction("-> A", "inflow")
    inflows = {"a": "basal", "b": "basal", "named": "fixed", "plain": 3, "other": "raised"}
    pairs = [("a", "plain"), ("a", "other"), ("b", "a"), ("named", "a"), ("plain", "other")]
    return write_problem(
        decay,
        parameters=[
            parameter("raised", 5),
            parameter("basal", 3),
            parameter("k", 0.5),
            parameter("fixed", 3, estimate=0),
        ],
        conditions=[{"conditionId": name, "inflow": cell} for name, cell in inflows.items()],
        measurements=[
            measurement(during, 1, 1, preequilibrationConditionId=before)
            for before, during in [*pairs, ("other", "a")]
        ],
    )


def equilibrated_nll(values):
    raised, basal, k = (values[name] for name in ("raised", "basal", "k"))
    before = jax.numpy.array([basal, basal, basal, values.get("fixed", 3), 3, raised])
    during = jax.numpy.array([3, raised, basal, basal, raised, basal])
    means = (during + (before - during) * jax.numpy.exp(-k)) / k
    return -jax.scipy.stats.norm.logpdf(means, 1).sum()


@pytest.mark.usefixtures("quick_compilation")
def test_a_pre_equilibration_is_shared_by_its_sources_and_not_its_values(equilibrated):
    problem = jx.read_petab(equilibrated)
    packed, point = objective_of(problem).packed, problem.values
    assert packed.equilibrations.shares.index.tolist() == [0, 0, 0, 1, 2, 3]
    assert problem.nll({"fixed": 1}) == pytest.approx(equilibrated_nll(point | {"fixed": 1}))
    expected = jax.grad(equilibrated_nll)(point)
    slopes = jax.jit(jax.grad(problem.nll))(point)
    np.testing.assert_allclose(jax.tree.leaves(slopes), jax.tree.leaves(expected), rtol=1e-6)

    def reversed_through_both_loops(values):
        return 0.5 * ((packed.predict(values).signals - 1) ** 2).sum()

    slopes = jax.jit(jax.grad(reversed_through_both_loops))(np.array([*point.values()]))
    np.testing.assert_allclose(slopes, [expected[name] for name in point], rtol=1e-6)


def test_pre_equilibration_keeps_to_the_solvers_options(decay, write_problem):
    path = write_problem(decay, measurements=[{"preequilibrationConditionId": "c", "time": 0}])
    with pytest.raises(jx.SolveError, match="steady state"):
        jx.read_petab(path, max_steps=2).model.initial_state()
