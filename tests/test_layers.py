"""Imports go one way."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxest"
LAYERS = [
    {"_version", "_config", "_compiler", "_cache", "_errors", "_atomic", "_arrays", "_keywords"}
    | {"_result", "_stored"},
    {"_linalg"},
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
    {"_io"},
    {"_report"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports():
    """The top-level part, the file, and the dotted parts of each thing that the file imports."""
    for path in PACKAGE.rglob("*.py"):
        parts = ("jaxest", *path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = [*parts[: -node.level], *filter(None, (node.module or "").split("."))]
                yield from ((parts[1], path, [*base, alias.name]) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((parts[1], path, alias.name.split(".")) for alias in node.names)


def test_no_layer_imports_a_later_one():
    inner = [(own, path, target[1]) for own, path, target in imports() if target[0] == "jaxest"]
    assert len(inner) > 100
    assert [(path, other) for own, path, other in inner if RANK[other] > RANK[own]] == []


def test_the_runner_knows_nothing_of_models_or_fitting():
    used = {target[1] for own, _, target in imports() if own == "_batch" and target[0] == "jaxest"}
    assert used <= {"_batch", *LAYERS[0]}


def test_only_the_integrator_calls_diffrax():
    assert {own for own, _, target in imports() if target[0] == "diffrax"} == {"_integrate"}
