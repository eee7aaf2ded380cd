"""The version of the result format, and the steps that bring older files up to it.

A new field with a default needs no step. To rename or remove a class or a field, or to change what
a field means, append a step: that raises `VERSION`, so older releases refuse the new files.
"""

from collections.abc import Callable
from typing import Any

STEPS: list[Callable[[dict[str, Any]], dict[str, Any]]] = []
"""Step n - 1 takes a node of a version n tree (its parts done already) to version n + 1."""

VERSION = len(STEPS) + 1


def migrate(tree: Any, version: int) -> Any:
    for step in STEPS[version - 1 :]:
        tree = _apply(step, tree)
    return tree


def _apply(step: Callable[[dict[str, Any]], dict[str, Any]], node: Any) -> Any:
    if isinstance(node, list):
        return [_apply(step, item) for item in node]
    if not isinstance(node, dict):
        return node
    if "fields" in node:
        fields = {name: _apply(step, field) for name, field in node["fields"].items()}
        return step(node | {"fields": fields})
    return step({name: _apply(step, part) for name, part in node.items()})
