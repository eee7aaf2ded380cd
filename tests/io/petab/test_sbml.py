"""What each SBML construct means, against equations worked out from the specification."""

import jax
import numpy as np
import pytest

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


def start(ode, t=0.0):
    """The initial state, its slope and the outputs there, each by name."""

    def evaluate(ode):
        y = ode.initial_state()
        return y, ode.vector_field(t, y), ode.observe(t, y)

    y, slope, outputs = jax.device_get(jax.jit(evaluate)(ode))
    return dict(zip(ode.states, y)), dict(zip(ode.states, slope)), list(outputs.values())


def test_amounts_concentrations_and_boundary_species(sbml, model_of):
    model = sbml(size=4)
    model.species("C", initialAmount=8)
    model.species("N", initialConcentration=3, hasOnlySubstanceUnits=True)
    model.species("B", initialConcentration=5, boundaryCondition=True)
    model.reaction("2 C + B -> 3 N + C", "C * N * B")
    y, slope, outputs = start(model_of(model, "r1"))
    assert y == {"C": 2, "N": 12, "B": 5}
    assert slope == {"C": -120 / 4, "N": 360, "B": 0}
    assert outputs == [120]


def test_local_parameters_and_function_arguments_hide_global_names(decay, model_of):
    decay.function("twice", "lambda(k, 2 * k)")
    decay.function("law", "lambda(A, k, twice(A) + k)")
    law = decay.reaction("-> A", "law(k, A)").getKineticLaw()
    local = law.createLocalParameter()
    local.setId("k")
    local.setValue(10)
    assert start(model_of(decay, k=3))[1] == {"A": -3 * 2 + (2 * 10 + 2)}


def test_rules_and_initial_assignments_in_any_order(sbml, model_of):
    model = sbml()
    model.species("A", initialConcentration=99)
    model.species("S", boundaryCondition=True)
    model.parameters(p=None, q=None, u=None, k=1, total=None)
    model.initially("total", "A + S")
    model.initially("A", "q")
    model.assign("q", "u + 1")
    model.assign("u", "k + time")
    model.assign("S", "10 * A")
    model.initially("p", "rateOf(A)")
    model.rate("p", "total * u")
    model.reaction("A -> S", "q")
    y, slope, outputs = start(model_of(model, "S + time", k=2), t=5.0)
    assert y == {"A": 3, "p": -3}
    assert slope == {"A": -8, "p": 33 * 7}
    assert outputs == [35]


def test_conversion_factors_and_named_stoichiometry(sbml, model_of):
    model = sbml()
    model.parameters(everywhere=2, own=7, n=None)
    model.model.setConversionFactor("everywhere")
    model.species("A", initialConcentration=1)
    model.species("B", initialConcentration=0, conversionFactor="own")
    model.reaction("A -> B", "A").getProduct(0).setId("yield_")
    model.initially("yield_", "n + 1")
    assert start(model_of(model, n=4))[1] == {"A": -2, "B": 35}


def test_level_2_stoichiometry_math_and_local_parameters(sbml, model_of):
    model = sbml(2, 4)
    model.species("A", initialConcentration=3)
    reaction = model.reaction("-> A", "k")
    reaction.getProduct(0).createStoichiometryMath().setMath(model.formula("A^2"))
    local = reaction.getKineticLaw().createParameter()
    local.setId("k")
    local.setValue(2)
    assert start(model_of(model))[1] == {"A": 18}


@pytest.mark.parametrize("rule", ["rate", "assign"])
def test_a_growing_compartment_dilutes_its_species(decay, model_of, rule):
    decay.model.getCompartment(0).setSize(3)
    getattr(decay, rule)("cell", {"rate": "3", "assign": "3 + 3 * time"}[rule])
    decay.species("B", initialConcentration=4, boundaryCondition=True)
    ts = np.array([0.0, 1.0, 2.0])
    outputs = jx.simulate(model_of(decay, "A", "B"), ts).outputs
    np.testing.assert_allclose(outputs.T, [2 * np.exp(-ts / 2) / (1 + ts), 4 / (1 + ts)], rtol=1e-7)


def test_a_missing_initial_value_is_not_passed_over(decay, model_of):
    decay.species("B")
    with pytest.warns(UserWarning, match="'B' no value; 0 is used"):
        model_of(decay)


def test_the_traced_equations_do_not_grow_with_the_reactions(sbml, model_of):
    def size(count):
        model = sbml()
        for n in range(count):
            model.species(f"S{n}", initialConcentration=1)
            model.parameters(**{f"k{n}": None})
            model.reaction(f"S{n} -> S{(n + 1) % count}", f"k{n} * S{n} * S{(n + 2) % count}")
        ode = model_of(model, **{f"k{n}": 1 for n in range(count)})
        return len(jax.make_jaxpr(lambda m, y: m.vector_field(0.0, y))(ode, np.ones(count)).eqns)

    # Small models are traced as scalar code on purpose, since it runs faster, so both are large.
    assert size(400) == size(200) < 20


def delayed_event(model):
    model.event("time > 1", A="1").createDelay().setMath(model.formula("2"))


def circular(model):
    model.parameters(p=None)
    model.assign("k", "p")
    model.assign("p", "k")


def declare(model, package, version, required):
    uri = f"http://www.sbml.org/sbml/level3/version1/{package}/version{version}"
    model.document.enablePackage(uri, package, True)
    model.document.setPackageRequired(package, required)


def hierarchical(model):
    declare(model, "comp", 1, required=True)
    part = model.model.getPlugin("comp").createSubmodel()
    part.setId("part")
    part.setModelRef("other")


def test_packages_that_are_declared_but_change_nothing_are_let_through(decay, write_problem):
    plain = jx.read_petab(write_problem(decay)).nll()
    declare(decay, "comp", 1, required=True)
    declare(decay, "fbc", 2, required=False)
    decay.model.getPlugin("fbc").setStrict(False)
    assert jx.read_petab(write_problem(decay)).nll() == plain


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.model.createAlgebraicRule().setMath(m.formula("k - 1")), "algebraic rule"),
        (lambda m: m.model.createConstraint().setMath(m.formula("A > 0")), "constraint"),
        (lambda m: m.reaction("-> A", "delay(A, 1)"), "Reaction 'r2'.*delay"),
        (lambda m: m.reaction("-> A", "1").unsetKineticLaw(), "no kinetic law"),
        (lambda m: m.reaction("-> A", "kk"), "no symbol 'kk'. Did you mean 'k'"),
        (lambda m: m.reaction("-> A", "f(A)"), "'f', which has no function definition"),
        (lambda m: m.reaction("-> Z", "1"), "no species.*'Z'"),
        (lambda m: m.rate("A", "1"), "set by a rule and changed by reaction"),
        (lambda m: m.model.getParameter("k").unsetValue(), "'k' has no value"),
        (lambda m: m.event("A == 1", A="2"), "equality"),
        (lambda m: m.event("A < 1", A="2", cell="2"), "compartment is not supported"),
        (delayed_event, "event with a delay"),
        (circular, "circle: k -> p -> k"),
        (hierarchical, "package 'comp'"),
        (lambda m: declare(m, "qual", 1, required=True), "package 'qual'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_construct(decay, model_of, change, message):
    change(decay)
    with pytest.raises(jx.InputError, match=message):
        model_of(decay)


def test_fast_reactions_are_refused(sbml, model_of):
    model = sbml(3, 1)
    model.species("A", initialConcentration=1)
    model.reaction("A ->", "A").setFast(True)
    with pytest.raises(jx.InputError, match="fast reaction"):
        model_of(model)
