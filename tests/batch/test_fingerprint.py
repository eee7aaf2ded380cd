import collections
import sys
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx
from jaxest._batch import Apply, fingerprint
from jaxest._batch.digest import digests

from .tasks import run_batch

MODEL = """
import functools
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import settings_of_the_model as settings

RATE = 2.0
TABLE = np.array([1.0, 2.0])

def make(power):
    return lambda x: x**power

curve = make(2)

@jax.jit
def helper(x, shift=0.25):
    return jnp.sin(x) + shift

class Options:
    def __init__(self):
        self.gain = 7.0

options = Options()
scaled = functools.partial(jnp.multiply, 1.5)

class Base(eqx.Module):
    offset = 4.0

    @property
    def level(self):
        return self.offset + 0.125

class Model(Base):
    a: np.ndarray
    names: frozenset = eqx.field(static=True, default=frozenset("abcdef"))

    def value(self, x):
        terms = [curve(x), helper(x), scaled(x), self.level, settings.FLOOR, options.gain]
        return self.a * RATE * sum(terms) + jnp.asarray(TABLE).sum()

def evaluate(model, x):
    return model.value(x)

model = Model(np.array(3.0))
"""
ITEMS = np.arange(3.0)


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Runs a model's source from a new file each time, and returns its task."""
    settings = types.ModuleType("settings_of_the_model")
    settings.FLOOR = 1.0
    monkeypatch.setitem(sys.modules, settings.__name__, settings)

    def run(source, keep_source=True):
        path = tmp_path / f"model{len(list(tmp_path.iterdir()))}.py"
        if keep_source:
            path.write_text(source)
        names = {"__name__": "__main__"}
        exec(compile(source, str(path), "exec"), names)
        return Apply(names["evaluate"], names["model"])

    return run


def upgrade(monkeypatch):
    monkeypatch.setattr(fingerprint, "_libraries", lambda: {"jax": "99"})


@pytest.mark.parametrize("keep_source", [True, False])
@pytest.mark.parametrize(
    "edit",
    [
        ("self.a * RATE", "self.a / RATE"),
        ("RATE = 2.0", "RATE = 2.5"),
        ("[1.0, 2.0]", "[1.0, 3.0]"),
        ("make(2)", "make(3)"),
        ("jnp.sin", "jnp.cos"),
        ("shift=0.25", "shift=0.5"),
        ("gain = 7.0", "gain = 8.0"),
        ("jnp.multiply", "jnp.add"),
        ("offset = 4.0", "offset = 5.0"),
        ("0.125", "0.375"),
        ("RATE = 2.0", "RATE = 2.0; settings.FLOOR = 0.0"),
    ],
)
def test_an_edit_changes_the_digest_of_the_code(load, edit, keep_source):
    data, code = digests(load(MODEL, keep_source))
    assert digests(load("\n\n# Moved.\n" + MODEL, keep_source)) == (data, code)
    edited_data, edited_code = digests(load(MODEL.replace(*edit), keep_source))
    assert edited_data == data and edited_code != code


@pytest.mark.parametrize("upgraded", [False, True])
def test_changed_code_is_refused_and_changed_comments_are_not(
    load, tmp_path, monkeypatch, upgraded
):
    path = tmp_path / "run"
    expected = run_batch(load(MODEL), ITEMS, checkpoint=path)
    if upgraded:
        upgrade(monkeypatch)
    annotated = MODEL.replace("def value(self, x):", 'def value(self, x: float):\n        "Text."')
    found = run_batch(load("# Comment.\n" + annotated), ITEMS, checkpoint=path)
    np.testing.assert_array_equal(found, expected)
    with pytest.raises(jx.InputError, match="code of the model"):
        run_batch(load(MODEL.replace("jnp.sin", "jnp.cos")), ITEMS, checkpoint=path)


def test_a_global_changed_in_a_notebook_is_noticed_despite_cached_traces(
    load, tmp_path, monkeypatch
):
    cleared = []  # JAX's own caches hold the other tests' programs.
    monkeypatch.setattr("jax.clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr("jaxest._batch.tracing._cache", collections.OrderedDict())
    task, path = load(MODEL), tmp_path / "run"
    expected = run_batch(task, ITEMS, checkpoint=path)
    renamed = load(MODEL.replace("terms", "parts"))
    np.testing.assert_array_equal(run_batch(renamed, ITEMS, checkpoint=path), expected)
    run_batch(task, ITEMS)
    task.function.__globals__["RATE"] = 9.0
    with pytest.raises(jx.InputError, match="code of the model"):
        run_batch(task, ITEMS, checkpoint=path)
    assert cleared


def test_a_value_that_only_tracing_can_see_is_noticed(load, tmp_path, monkeypatch):
    source = "import os\n" + MODEL.replace("* RATE", "* float(os.getenv('MODEL_RATE'))")
    monkeypatch.setenv("MODEL_RATE", "1")
    run_batch(load(source), ITEMS, checkpoint=tmp_path / "run")
    monkeypatch.setenv("MODEL_RATE", "2")
    with pytest.raises(jx.InputError, match="code of the model"):
        run_batch(load(source), ITEMS, checkpoint=tmp_path / "run")


def test_a_task_names_the_part_that_changed(tmp_path):
    class Named(Apply):
        def identity(self):
            return {"bounds": self.shared[0], "data": self.shared[1]}

    run_batch(Named(lambda _, x: x, (1.0, 2.0)), ITEMS, checkpoint=tmp_path)
    with pytest.raises(jx.InputError, match="change in the bounds\\."):
        run_batch(Named(lambda _, x: x, (0.0, 2.0)), ITEMS, checkpoint=tmp_path)


def test_fingerprints_are_the_same_in_every_process(run_script):
    source = MODEL.replace("import settings_of_the_model as settings", "class settings: FLOOR = 1")
    source += (
        "from jaxest._batch import Apply, fingerprint, job\n"
        "print(fingerprint.Fingerprint.of(job.Job(Apply(evaluate, model), np.arange(3.0))))"
    )
    first, second = (run_script("\n" * n + source, PYTHONHASHSEED=str(n)) for n in (1, 2))
    assert first == second and "program=" in first


plain = st.recursive(
    st.none() | st.integers() | st.text("ab", max_size=2),
    lambda parts: st.lists(parts, max_size=3) | st.dictionaries(st.text("ab"), parts, max_size=3),
)


@given(plain, plain)
def test_digests_are_equal_only_for_equal_data(first, second):
    assert (digests(first) == digests(second)) == (first == second)


def test_digests_ignore_memory_layout_and_the_sign_of_nan():
    array = np.array([[1.0, np.nan], [2.0, 3.0]])
    other = np.asfortranarray(array)
    other[0, 1] = -np.nan
    assert digests(array) == digests(other) != digests(array.T)
