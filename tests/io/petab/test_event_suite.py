"""The cases of the SBML Test Suite that have events, against the suite's own results."""

import tarfile

import numpy as np
import pandas as pd
import pytest

import jaxest as jx

CASES = ["00978"]
pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture(scope="module")
def suite(reference_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("suite")
    with tarfile.open(reference_data / "sbml-suite.tar.xz") as archive:
        for member in archive:
            if member.isfile() and any(f"/{case}/" in member.name for case in CASES):
                (folder / member.name.rpartition("/")[2]).write_bytes(
                    archive.extractfile(member).read()
                )
    return folder


def check_case(folder, case, sbml, model_of):
    import libsbml

    lines = (folder / f"{case}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    variables, amounts, concentrations = (
        settings[key].replace(",", " ").split() for key in ("variables", "amount", "concentration")
    )
    source = sbml()
    source.document = libsbml.readSBMLFromFile(str(next(folder.glob(f"{case}-sbml-*.xml"))))

    def formula(name):
        species = source.document.getModel().getSpecies(name)
        if species and name in amounts and not species.getHasOnlySubstanceUnits():
            return f"{name} * {species.getCompartment()}"
        if species and name in concentrations and species.getHasOnlySubstanceUnits():
            return f"{name} / {species.getCompartment()}"
        return name

    model = model_of(source, *map(formula, variables))
    expected = pd.read_csv(folder / f"{case}-results.csv").to_numpy(float)
    found = jx.simulate(model, expected[:, 0]).outputs
    tolerances = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
    np.testing.assert_allclose(found, expected[:, 1:], **tolerances)


@pytest.mark.parametrize("case", CASES)
def test_events_give_the_results_of_the_suite(suite, case, sbml, model_of):
    check_case(suite, case, sbml, model_of)
