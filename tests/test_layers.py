"""Imports go one way, and each job is done in one place. docs/architecture.md gives the rules."""

import ast
import collections
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxest"
LAYERS = [
    {"_version", "_config", "_compiler", "_cache", "_errors", "_atomic", "_arrays", "_keywords"}
    | {"_result", "_stored", "_precision", "_console", "_collector", "_primitives"},
    {"_linalg"},
    {"_lanes"},
    {"_model"},
    {"models"},
    {"_dynamics"},
    {"_integrate"},
    {"_derivatives"},
    {"_simulate"},
    {"_problem"},
    {"_batch"},
    {"_optimise"},
    {"_inference"},
    {"_fit"},
    {"_homotopy"},
    {"_analysis"},
    {"_on_demand"},
    {"_io"},
    {"_report"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}
KINDS = {"ODE", "Map", "Curve", "StateModel"}
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_make", "_fields"}


def nodes(sources, kind):
    """The top-level part, the file and the node, for each node of this kind."""
    for path, tree in sources.items():
        part = path.removesuffix(".py").split("/")[0]
        yield from ((part, path, node) for node in ast.walk(tree) if isinstance(node, kind))


def imports(sources=SOURCES):
    """The top-level part, the file, and the dotted parts of each thing that the file imports."""
    for own, path, node in nodes(sources, ast.Import | ast.ImportFrom):
        if isinstance(node, ast.Import):
            yield from ((own, path, alias.name.split(".")) for alias in node.names)
            continue
        package = ["jaxest", *path.split("/")][: -node.level]
        base = [*package, *filter(None, (node.module or "").split("."))]
        yield from ((own, path, [*base, alias.name]) for alias in node.names)


def test_no_layer_imports_a_later_one():
    inner = [(own, path, target[1]) for own, path, target in imports() if target[0] == "jaxest"]
    assert len(inner) > 100
    assert [(path, other) for own, path, other in inner if RANK[other] > RANK[own]] == []


def test_the_runner_knows_nothing_of_models_or_fitting():
    used = {target[1] for own, _, target in imports() if own == "_batch" and target[0] == "jaxest"}
    assert used <= {"_batch", "_lanes", *LAYERS[0]}


def test_only_the_integrator_calls_diffrax():
    assert {own for own, _, target in imports() if target[0] == "diffrax"} == {"_integrate"}


def words(node):
    return set(re.findall(r"\w+", ast.unparse(node)))


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS


def questions_of_kind(sources):
    """After `_dynamics`, code asks `dynamics_of(model)` what a model does, and never what it is."""
    for own, path, node in nodes(sources, ast.Call | ast.Compare | ast.MatchClass):
        is_test = not isinstance(node, ast.Call) or words(node.func) & {"isinstance", "issubclass"}
        if is_test and RANK[own] > RANK["_dynamics"] and words(node) & KINDS:
            yield f"{path}:{node.lineno}"


def other_parsers_of_labels(sources):
    """`_model/names.py` alone splits and joins `name@label`."""
    for _, path, node in nodes(sources, ast.Constant):
        if node.value == "@" and path != "_model/names.py":
            yield f"{path}:{node.lineno}"


def repeated_class_names(sources):
    counts = collections.Counter(node.name for _, _, node in nodes(sources, ast.ClassDef))
    return [name for name, count in counts.items() if count > 1]


def imported_private_names(sources):
    """A name that begins with an underscore belongs to its file."""
    for _, path, target in imports(sources):
        if target[0] == "jaxest" and is_private(target[-1]) and target[-1] not in RANK:
            yield f"{path}: {target[-1]}"


def foreign_private_attributes(sources):
    """A private attribute belongs to the folder that defines it. So `Problem`'s stay in `_problem`."""
    defined = collections.defaultdict(set)
    for own, _, node in nodes(sources, ast.FunctionDef):
        defined[own].add(node.name)
    for own, _, node in nodes(sources, ast.Name | ast.Attribute):
        if isinstance(node.ctx, ast.Store):
            defined[own].add(ast.unparse(node).removeprefix("self."))
    for own, path, node in nodes(sources, ast.Attribute):
        if is_private(node.attr) and node.attr not in defined[own]:
            yield f"{path}:{node.lineno}: {node.attr}"


# Each rule has some code that breaks it.
RULES = {
    questions_of_kind: ["isinstance(model, ODE | Map)", "type(model) is base.Curve"],
    other_parsers_of_labels: ["name.split('@')", "'@' in name", "f'{name}@{label}'"],
    repeated_class_names: ["class Twin: ...\nclass Twin: ..."],
    imported_private_names: ["from .other import _helper"],
    foreign_private_attributes: ["problem._objective", "self._adopt(objective)", "fit._live = 0"],
}


@pytest.mark.parametrize("breaches", RULES)
def test_the_package_keeps_the_rule(breaches):
    assert list(breaches(SOURCES)) == []


@pytest.mark.parametrize("breaches", RULES)
def test_a_breach_of_the_rule_is_noticed(breaches):
    for code in RULES[breaches]:
        assert list(breaches({"_fit/new.py": ast.parse(code)})), code
