"""Patches: the arrays of a packed problem that differ from one item of a batch to the next."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from .packed import PackedProblem

Patch = dict[int, np.ndarray]
"""New values for some leaves of a `PackedProblem`, by their position among all its leaves."""


def patch(
    packed: PackedProblem, where: Callable[[PackedProblem], PyTree], replacement: PyTree
) -> Patch:
    """Leaves to replace in `packed`, chosen as by `eqx.tree_at`. A batch has a leading axis on each."""
    leaves, structure = jax.tree.flatten(packed)
    positions = where(jax.tree.unflatten(structure, range(len(leaves))))
    return dict(zip(jax.tree.leaves(positions), jax.tree.leaves(replacement), strict=True))


def patched(packed: PackedProblem, changes: Patch | None) -> PackedProblem:
    leaves, structure = jax.tree.flatten(packed)
    changed = [(changes or {}).get(position, leaf) for position, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, changed)
