"""Results and half-finished checkpoints that the first release wrote, in tests/samples."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import jaxest as jx

from ..samples import cases
from ..samples.write import attributes, plain

pytestmark = pytest.mark.usefixtures("quick_compilation")

REPORTED = json.loads((cases.FOLDER / "reported.json").read_text())
ITEMS = "items (such as the starts)"
# How the answer was reached may change between releases. The answer may not.
INCIDENTAL = {"iterations", "warnings", "settings", "details", "curves", "residual_checks"}
# Where the noise level is one of the parameters, the release took it at its maximum-likelihood
# value. The errors now use RSS / (n - p), as they always did for other noise levels.
FROM_NOISE_LEVEL = {
    "standard_errors",
    "intervals",
    "covariance",
    "degrees_of_freedom",
    "to_frame()",
}


def assert_matches(found, expected, where, *, rtol, atol=0.0, skip=()):
    """Everything that the release reported is still there. There may be more."""
    if isinstance(expected, dict):
        assert isinstance(found, dict), where
        for name in expected.keys() - set(skip):
            assert name in found, f"{where} lacks {name}"
            own = f"{where}.{name}"
            assert_matches(found[name], expected[name], own, rtol=rtol, atol=atol, skip=skip)
    elif isinstance(expected, list):
        assert isinstance(found, list) and len(found) == len(expected), where
        for index, pair in enumerate(zip(found, expected)):
            assert_matches(*pair, f"{where}[{index}]", rtol=rtol, atol=atol, skip=skip)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rtol, abs=atol, nan_ok=True), where
    else:
        assert found == expected, where


def skip_without_extras(name):
    for word, extra in {"petab": "libsbml", "optax": "optax"}.items():
        if word in name:
            pytest.importorskip(extra)


def unpack(name, folder):
    with zipfile.ZipFile(cases.FOLDER / f"{name}.zip") as archive:
        archive.extractall(folder)
    return folder


def batches(checkpoint):
    """For each folder of a checkpoint, its manifest and the position of each row in its files."""
    found = {}
    for path in checkpoint.glob("*/stage.json"):
        positions = []
        for file in path.parent.glob("*.npz"):
            with np.load(file) as chunk:
                positions += chunk["positions"].tolist()
        found[path.parent.name] = json.loads(path.read_text()), sorted(positions)
    return found


@pytest.mark.parametrize("name", REPORTED)
def test_a_result_has_every_attribute_that_the_release_reported(name, tmp_path):
    result = jx.load(cases.FOLDER / f"{name}.jaxest")
    assert_matches(attributes(result), REPORTED[name], name, rtol=1e-9, atol=1e-14)
    result.save(tmp_path / "again.jaxest")
    assert str(jx.load(tmp_path / "again.jaxest")) == str(result)


@pytest.mark.parametrize("name", cases.RESUMABLE)
def test_a_half_finished_checkpoint_resumes(name, tmp_path):
    skip_without_extras(name)
    before = batches(unpack(name, tmp_path))
    result = cases.RESUMABLE[name](checkpoint=tmp_path)
    skip = INCIDENTAL
    if name.startswith("fit-petab"):
        skip = INCIDENTAL | FROM_NOISE_LEVEL
        released = REPORTED[name]["standard_errors"]["mapping"]["k"]
        assert result.standard_errors["k"] == pytest.approx(released * (7 / 5) ** 0.5, rel=1e-3)
    assert_matches(attributes(result), REPORTED[name], name, rtol=1e-3, atol=1e-4, skip=skip)

    after = batches(tmp_path)
    added = {after[folder][0]["label"]: after[folder][0] for folder in after.keys() - before.keys()}
    for folder, (manifest, _) in before.items():
        label = manifest["label"]
        if label not in added:  # Each item is there once, so no stored one was computed again.
            assert after[folder][1] == list(range(manifest["items"])), label
            continue
        # Only inputs that jaxest itself computed may have changed, in their last bits.
        assert ": " in label or label in ("bootstrap", "recovery study")
        old, new = manifest["fingerprint"], added[label]["fingerprint"]
        changed = {part for part in new["data"] if new["data"][part] != old["data"].get(part)}
        assert ITEMS in changed and changed <= {ITEMS, "data"}, label
        assert new["code"] == old["code"] and added[label]["results"] == manifest["results"], label


def test_the_checkpoint_of_another_sbml_model_is_refused(tmp_path):
    skip_without_extras("petab")
    with pytest.raises(jx.InputError, match="change in the model"):
        cases.fit("fit-petab-time-switch", checkpoint=unpack("fit-petab-event", tmp_path))


@pytest.mark.parametrize("name", cases.FITS)
def test_a_fit_takes_its_problem_back(name):
    skip_without_extras(name)
    fit = cases.stored_fit(name)
    assert isinstance(fit.model, type(fit.problem.model))
    assert list(fit.estimates) == list(fit.problem.parameters)


@pytest.mark.parametrize("name", ["interactions", "fisher-fit", "predict-bootstrap"])
def test_a_stored_fit_can_be_analysed_further(name):
    found = plain(cases.OTHER_RESULTS[name]())
    assert_matches(found, REPORTED[name], name, rtol=1e-6, atol=1e-12, skip=INCIDENTAL)


def test_a_stored_equilibrium_follows_its_model():
    equilibrium = jx.load(cases.FOLDER / "equilibrium.jaxest")
    assert equilibrium.follow(jx.models.Logistic(K=120.0)) == pytest.approx([120])


def test_every_result_opens_in_a_process_that_has_used_nothing_else():
    script = "import sys, jaxest; [jaxest.load(path) for path in sys.argv[1:]]"
    paths = cases.FOLDER.glob("*.jaxest")
    subprocess.run([sys.executable, "-c", script, *paths], cwd=cases.FOLDER.parents[2], check=True)
