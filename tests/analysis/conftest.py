import json

import matplotlib.pyplot as plt
import pytest

import jaxest as jx


@pytest.fixture(scope="session")
def reference(reference_data):
    path = reference_data.parent / "reference" / "reference.json"
    if not path.is_file():
        pytest.skip("the papers' reference values are not beside the reference data")
    return json.loads(path.read_text())


@pytest.fixture
def presented(tmp_path):
    """Checks that a result prints, renders, plots and survives a file. Gives its report."""

    def check(result, *args, **options):
        figure = result.plot(*args, **options)
        assert any(panel.get_xlabel() for panel in figure.axes)
        plt.close(figure)
        assert result._repr_html_().startswith("<div>")
        result.save(tmp_path / "result.jaxest")
        loaded = jx.load(tmp_path / "result.jaxest")
        assert repr(loaded) == repr(result) == str(result)
        assert loaded.to_frame().equals(result.to_frame())
        return " ".join(repr(result).split())

    return check
