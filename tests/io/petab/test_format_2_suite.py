"""The PEtab test suite for format 2, against its reference values."""

import pytest

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 32)])
def test_suite(reference_data, case):
    import yaml

    folder = reference_data / "petab-suite-2" / case
    if not folder.is_dir():
        pytest.skip("this case is not in the folder of reference data")
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    problem = jx.read_petab(folder / f"_{case}.yaml")
    assert -problem.nll() == pytest.approx(solution["llh"], abs=1e-4)
    if priors := solution.get("log_prior"):
        assert problem.log_prior() == pytest.approx(sum(priors.values()), abs=1e-12)
