"""The PEtab test suite and published problems, against their reference values."""

import csv
import os

import pytest

import jaxest as jx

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
slow = pytest.mark.skipif(not os.environ.get("JAXEST_SLOW"), reason="set JAXEST_SLOW=1")


def published(reference_data, name):
    return jx.read_petab(reference_data / "petab-benchmarks" / name / f"{name}.yaml")


@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 21)])
def test_suite(reference_data, case):
    import yaml

    folder = reference_data / "petab-suite" / case
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    nll = jx.read_petab(folder / f"_{case}.yaml").nll()
    assert -nll == pytest.approx(solution["llh"], abs=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_published_likelihood(reference_data, name):
    with (reference_data / "petab-benchmarks" / "reference.csv").open() as file:
        expected = {row["problem"]: float(row["log_likelihood"]) for row in csv.DictReader(file)}
    assert -published(reference_data, name).nll() == pytest.approx(expected[name], abs=1e-3)
