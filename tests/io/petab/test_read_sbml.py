"""SBML models without PEtab's tables, against closed forms."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest

import jaxest as jx

libsbml = pytest.importorskip("libsbml")
pytestmark = pytest.mark.usefixtures("quick_compilation")
TIMES = np.array([0.0, 1, 2, 4])


@pytest.fixture
def path(sbml, tmp_path):
    """A -> B, at a local rate of 0.5 times `speed`. A starts at 6 / 2, and B at `speed` + 1."""
    model = sbml(size=2.0)
    model.species("A", initialAmount=6)
    model.species("B")
    model.parameters(speed=1, total=None, unused=None)
    model.initially("B", "speed + 1")
    model.assign("total", "A + B")
    local = model.reaction("A -> B", "cell * speed * k * A").getKineticLaw().createLocalParameter()
    local.setId("k"), local.setValue(0.5)
    (tmp_path / "model.xml").write_text(libsbml.writeSBMLToString(model.document))
    return tmp_path / "model.xml"


def test_ids_name_the_parameters_and_species_the_outputs(path):
    model = pickle.loads(pickle.dumps(jx.read_sbml(path)))
    assert model.values == {"cell": 2, "speed": 1, "A": 3, "r1.k": 0.5} and model.A == 3
    changed = dataclasses.replace(model, speed=2, A=4)
    solved = jx.simulate(changed, TIMES)
    np.testing.assert_allclose(solved["A"], 4 * np.exp(-TIMES), rtol=1e-6)
    np.testing.assert_allclose(solved["B"], 7 - 4 * np.exp(-TIMES), rtol=1e-6)
    assert jax.grad(lambda a: dataclasses.replace(model, A=a).A ** 2)(3.0) == 6
    with pytest.raises(jx.InputError, match="Did you mean 'speed'"):
        dataclasses.replace(model, sped=2)


def test_initial_values_are_estimated_like_any_parameter(path):
    model = jx.read_sbml(path, values={"B": 1}, outputs={"A": "A", "half": "total / 2"})
    data = jx.Data(TIMES, {"A": 5 * np.exp(-0.3 * TIMES), "half": np.full(4, 4.5)})
    fit = jx.fit(jx.Problem(model, data, estimate=["r1.k", "A", "B"], noise=jx.Normal(0.1)))
    assert fit.estimates == pytest.approx({"r1.k": 0.3, "A": 5, "B": 4}, rel=1e-5)
    assert fit.estimates["B"] == fit.model.B


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {"sped": 1}}, "Did you mean 'speed'"),
        ({"values": {"total": 1}}, "assignment rule"),
        ({"values": {"A": "much"}}, "'A' must be"),
        ({"values": [1]}, "dict by id"),
        ({"outputs": ["C"]}, "Output 'C'"),
        ({"outputs": "unused"}, "'unused' has no value"),
        ({"outputs": []}, "outputs must"),
    ],
)
def test_bad_input(path, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.read_sbml(path, **options)
