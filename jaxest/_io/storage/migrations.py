"""The version of the result format, and the steps that bring older files up to it.

A new field with a default needs no step, and nor does a rename that `stored_as` declares. To remove
a class or a field, or to change what a field means, append a step: that raises `VERSION`, so older
releases refuse the new files.
"""

from collections.abc import Callable

from .values import Json

Step = Callable[[dict[str, Json]], dict[str, Json]]

STEPS: list[Step] = []
"""Step n - 1 takes a node of a version n tree (its parts done already) to version n + 1."""

VERSION = len(STEPS) + 1


def migrate(tree: Json, version: int) -> Json:
    for step in STEPS[version - 1 :]:
        tree = _apply(step, tree)
    return tree


def _apply(step: Step, node: Json) -> Json:
    if isinstance(node, list):
        return [_apply(step, item) for item in node]
    if not isinstance(node, dict):
        return node
    if isinstance(fields := node.get("fields"), dict):
        migrated: Json = {name: _apply(step, part) for name, part in fields.items()}
        return step({**node, "fields": migrated})
    return step({name: _apply(step, part) for name, part in node.items()})
