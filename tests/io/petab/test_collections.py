"""The PEtab test suite and published problems, against their reference values."""

import csv

import jax
import numpy as np
import pytest

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

PROBLEMS = (
    "Bachmann_MSB2011",
    "Boehm_JProteomeRes2014",
    "Brannmark_JBC2010",
    "Bruno_JExpBot2016",
    "Crauste_CellSystems2017",
    "Fiedler_BMCSystBiol2016",
    "Fujita_SciSignal2010",
    "Sneyd_PNAS2002",
    "Zheng_PNAS2012",
)


def published(reference_data, name, **options):
    return jx.read_petab(reference_data / "petab-benchmarks" / name / f"{name}.yaml", **options)


@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 21)])
def test_suite(reference_data, case):
    import yaml

    folder = reference_data / "petab-suite" / case
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    nll = jx.read_petab(folder / f"_{case}.yaml").nll()
    assert -nll == pytest.approx(solution["llh"], abs=1e-5)


@pytest.mark.parametrize("name", [*PROBLEMS, "SalazarCavazos_MBoC2020"])
def test_published_likelihood(reference_data, name):
    with (reference_data / "petab-benchmarks" / "reference.csv").open() as file:
        expected = {row["problem"]: float(row["log_likelihood"]) for row in csv.DictReader(file)}
    # Crauste's listed value is off by 1.2e-3: AMICI at rtol 1e-11 gives -190.963978.
    expected["Crauste_CellSystems2017"] = -190.963978
    assert -published(reference_data, name).nll() == pytest.approx(expected[name], abs=1e-3)


@pytest.mark.parametrize("name", PROBLEMS)
def test_published_gradient(reference_data, name):
    """Along random directions, and away from the optimum, where the gradient would be noise."""
    problem = published(reference_data, name, rtol=1e-10)
    rng, nominal = np.random.default_rng(0), np.array(list(problem.values.values()))

    def at(logs):
        return dict(zip(problem.parameters, nominal * np.exp(logs)))

    centre, *directions = rng.normal(size=(4, nominal.size))
    centre *= -0.002 if name.startswith("Crauste") else 0.002  # It blows up on the other side.
    point = at(centre)
    slopes = jax.jit(jax.grad(problem.nll))(point)
    gradient = np.array([slopes[name] * value for name, value in point.items()])
    for direction in directions:
        up, down = (problem.nll(at(centre + h * direction)) for h in (1e-5, -1e-5))
        # The two agree to 4e-6 or better, which leaves room for other machines' rounding.
        assert abs(gradient @ direction - (up - down) / 2e-5) < 3e-5 * np.linalg.norm(gradient)


def test_a_condition_whose_derivative_never_rests_does_not_spoil_the_gradient(reference_data):
    """In Raimundez's pre-equilibration, that is the derivative by the inhibitor's level of zero."""
    problem, name = published(reference_data, "Raimundez_PCB2020"), "kdeg_membran__MKN1"
    nll, slopes = jax.jit(jax.value_and_grad(problem.nll))(problem.values)
    # Both figures are AMICI's, with its tolerances at rest tightened.
    assert nll == pytest.approx(550.0366, abs=1e-3)
    assert slopes[name] * problem.values[name] == pytest.approx(-55.625, rel=1e-3)
    assert np.isfinite(list(slopes.values())).all()


def test_boehm_is_fitted_from_random_starts(reference_data):
    fit = jx.fit(published(reference_data, "Boehm_JProteomeRes2014"), starts=100)
    assert fit.nll == pytest.approx(138.222, abs=1e-3)
