"""Programs that were written against the release keep working.

`released_interface.json` records the released names, signatures and attributes. Add to it at each
release, and never edit an entry to make a test pass. It leaves out the methods through which jaxest
drives its own noise models, fitting methods and executors, since those were never documented.
"""

import importlib
import inspect
import json
import operator
import pkgutil
import runpy
from pathlib import Path

import pytest

import jaxest as jx

ROOT = Path(__file__).parents[1]
RELEASED = json.loads(Path(__file__).with_name("released_interface.json").read_text())
ENTRIES = RELEASED["public"] | RELEASED["results"]

# Programs cannot import a result's class, so it may be renamed. This maps old names to new ones.
RENAMED_RESULTS = {"Block": "BlockSummary"}

# A default may change only if calls that rely on it still get what they got. `derivatives=None` leaves
# the choice to jaxest, whose derivatives are then under error control, as with "controlled".
CHANGED_DEFAULTS = {"derivatives": None}

# Only an instance of these classes shows all their attributes.
INSTANCES = {
    "Data": lambda: jx.Data([0, 1, 2], {"x": [1.0, 2.0, 3.0]}),
    "Problem": lambda: jx.Problem(jx.models.Logistic(), INSTANCES["Data"]()),
    "Threads": jx.Threads,
    "Devices": jx.Devices,
    "Status": lambda: jx.Status.SUCCESS,
}


def find(name):
    """The function or class that had this name in the release."""
    if name in RELEASED["public"]:
        return operator.attrgetter(name)(jx)
    name = RENAMED_RESULTS.get(name, name)
    for module in pkgutil.walk_packages(jx.__path__, "jaxest."):
        if "petab" in module.name or "__main__" in module.name:
            continue  # The first needs optional packages, and the second runs the command line.
        found = getattr(importlib.import_module(module.name), name, None)
        if inspect.isclass(found) and found.__module__ == module.name:
            return found
    pytest.fail(f"There is no class {name}. If it has a new name, add that to RENAMED_RESULTS.")


def assert_released_calls_bind(released, function):
    """Each released argument keeps its position, its keyword and its default."""
    before = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    now = dict(inspect.signature(function).parameters)
    now.pop("self", None)
    renamed = getattr(function, "former_keywords", {})

    for position, old in enumerate(before.values()):
        name = renamed.get(old.name, old.name)
        assert name in now, f"{old.name} is no longer accepted"
        assert now[name].kind == old.kind, f"{name} is no longer {old.kind.description}"
        if old.kind != old.KEYWORD_ONLY:
            assert list(now).index(name) == position, f"{name} has moved"
        if old.default is not old.empty:
            allowed = (old.default, CHANGED_DEFAULTS.get(name, old.default))
            assert now[name].default in allowed, f"{name} has another default"

    kept = {renamed.get(name, name) for name in before}
    for new in now.values():
        optional = new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        assert new.name in kept or optional, f"{new.name} is new, and so needs a default"


def having(key):
    return [name for name, entry in ENTRIES.items() if key in entry]


@pytest.mark.parametrize("name", having("signature"))
def test_released_calls_still_bind(name):
    assert_released_calls_bind(ENTRIES[name]["signature"], find(name))


@pytest.mark.parametrize("name", having("methods"))
def test_released_calls_of_methods_still_bind(name):
    for method, signature in ENTRIES[name]["methods"].items():
        assert_released_calls_bind(signature, getattr(find(name), method))


@pytest.mark.parametrize("name", having("attributes"))
def test_released_attributes_remain(name):
    cls = find(name)
    present = set(dir(INSTANCES[name]() if name in INSTANCES else cls))
    for base in cls.__mro__:
        present |= set(inspect.get_annotations(base))
    assert set(ENTRIES[name]["attributes"].split()) - present == set()


@pytest.mark.parametrize("name", having("bases"))
def test_released_base_classes_remain(name):
    assert set(ENTRIES[name]["bases"]) <= {base.__name__ for base in find(name).__mro__}


def test_status_codes_keep_their_numbers():
    assert ENTRIES["Status"]["values"].items() <= {s.name: s.value for s in jx.Status}.items()


def test_released_names_are_still_exported():
    exported = {*jx.__all__, *(f"models.{name}" for name in jx.models.__all__)}
    assert set(RELEASED["public"]) <= exported


def test_only_the_exported_names_are_public():
    assert {name for name in dir(jx) if not name.startswith("_")} == set(jx.__all__)


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=0, *, c=2: None,
        lambda a, b=1, *, d=2: None,
        lambda a, b=1, *, c=2, d: None,
    ],
    ids=["moved", "keyword only", "other default", "renamed", "newly required"],
)
def test_a_change_that_breaks_a_call_is_noticed(changed):
    with pytest.raises(AssertionError):
        assert_released_calls_bind("(a, b=1, *, c=2)", changed)


def test_the_reference_documents_each_public_name_once():
    hooks = runpy.run_path(str(ROOT / "scripts" / "mkdocs_hooks.py"))
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    listed = [name for m in hooks["MARKER"].finditer(pages) for name in hooks["objects_for"](m)]
    public = [f"jx.{name}" for name in jx.__all__ if name != "models"]
    public += [f"jx.models.{name}" for name in jx.models.__all__]
    assert sorted(name for name in listed if name.startswith("jx.")) == sorted(public)
