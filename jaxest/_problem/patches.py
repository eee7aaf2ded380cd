"""Patches: the arrays of a packed problem that differ from one item of a batch to the next."""

from typing import Any

import jax

from .packed import PackedProblem


def patch(packed: PackedProblem, where: Any, replacement: Any) -> dict[int, Any]:
    """Leaves to replace in `packed`, chosen as by `eqx.tree_at`. A batch has a leading axis on each."""
    leaves, structure = jax.tree.flatten(packed)
    positions = where(jax.tree.unflatten(structure, range(len(leaves))))
    return dict(zip(jax.tree.leaves(positions), jax.tree.leaves(replacement), strict=True))


def patched(packed: PackedProblem, changes: dict[int, Any] | None) -> PackedProblem:
    leaves, structure = jax.tree.flatten(packed)
    return jax.tree.unflatten(structure, [(changes or {}).get(*item) for item in enumerate(leaves)])
