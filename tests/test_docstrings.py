"""Every public function and class is fully documented, and the examples in docstrings are right."""

import dataclasses
import doctest
import importlib
import inspect
import re
import runpy
import sys
import types
import typing
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parents[1]
REFERENCE = runpy.run_path(str(ROOT / "scripts" / "mkdocs_hooks.py"))
RESULTS = {cls.__name__: cls for cls in REFERENCE["result_classes"]().values()}
PUBLIC = {name.removeprefix("jx."): value for name, value in REFERENCE["public_objects"]().items()}


def public_methods():
    """The methods that jaxest defines for its public classes and results."""
    methods = {}
    for cls in [*PUBLIC.values(), *RESULTS.values()]:
        for base in getattr(cls, "__mro__", ()):
            for name in vars(base) if base.__module__.startswith("jaxest") else ():
                if not name.startswith("_") and inspect.isroutine(getattr(base, name)):
                    methods[f"{base.__name__}.{name}"] = getattr(base, name)
    return methods


def docstrings_with_examples():
    tests = []
    for path in sorted((ROOT / "jaxest").rglob("*.py")):
        if ">>> " in path.read_text():
            parts = path.relative_to(ROOT).with_suffix("").parts
            module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
            tests += [test for test in doctest.DocTestFinder().find(module) if test.examples]
    return tests


def section(value, *titles):
    """The text under these headings of a Google-style docstring."""
    pattern = rf"^(?:{'|'.join(titles)}):\n((?:(?: .*)?\n)*)"
    return "".join(re.findall(pattern, inspect.cleandoc(value.__doc__ or "") + "\n", re.M))


def described(value, *titles):
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?:", section(value, *titles), re.M))


def arguments(value):
    """What a user passes to a function or a constructor."""
    if inspect.isclass(value) and (
        issubclass(value, (Exception, int)) or value in RESULTS.values()
    ):
        return []
    return [p for p in inspect.signature(value).parameters.values() if p.name != "self"]


def is_vague(hint):
    """Whether an annotation is missing or holds `Any`, other than inside NumPy's own types."""
    if isinstance(hint, (str, typing.ForwardRef)):
        return bool(re.search(r"\bAny\b", str(hint)))
    if getattr(typing.get_origin(hint), "__module__", "").startswith("numpy"):
        return False
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    return hint is typing.Any or hint is inspect.Parameter.empty or any(map(is_vague, parts))


METHODS = public_methods()


@pytest.mark.parametrize("example", docstrings_with_examples(), ids=lambda example: example.name)
def test_an_example_gives_the_output_shown(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An example must work when pasted into a fresh session, so it gets none of its module's names.
    session = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", session)
    example.globs = vars(session)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.failed == 0, "".join(report)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    value = PUBLIC[name]
    missing = {p.name for p in arguments(value)} - described(value, "Args", "Attributes")
    assert not missing


@pytest.mark.parametrize("name", [name for name in PUBLIC if not inspect.isclass(PUBLIC[name])])
def test_a_function_says_what_it_returns(name):
    returns_nothing = inspect.signature(PUBLIC[name]).return_annotation in (None, "None")
    assert section(PUBLIC[name], "Returns") or returns_nothing


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in RESULTS])
def test_there_is_an_example(name):
    assert ">>> " in section(PUBLIC[name], "Example", "Examples")


@pytest.mark.parametrize("name", RESULTS)
def test_every_field_of_a_result_is_described(name):
    cls = RESULTS[name]
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    public = {field.name for field in fields if not field.name.startswith("_")}
    assert not public - described(cls, "Attributes")


@pytest.mark.parametrize("name", [*PUBLIC, *METHODS])
def test_a_signature_has_real_types(name):
    value = (PUBLIC | METHODS)[name]
    annotations = {p.name: p.annotation for p in arguments(value)}
    if not inspect.isclass(value):
        annotations["return"] = inspect.signature(value).return_annotation
    assert not [key for key, hint in annotations.items() if is_vague(hint)]
