"""Keeps Python's collector of reference cycles out of the way while jaxest imports and traces.

Both make hundreds of thousands of objects that stay alive. By default Python looks for cycles after
every 700, and through all objects now and then, which takes a fifth of the time and frees little.
"""

import contextlib
import gc
from collections.abc import Iterator

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """The threshold belongs to the process, so only the block that raised it puts it back."""
    first, *others = gc.get_threshold()
    if not 0 < first < _OBJECTS_BETWEEN_COLLECTIONS:
        yield
        return
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *others)
    try:
        yield
    finally:
        gc.set_threshold(first, *others)


@contextlib.contextmanager
def making_lasting_objects() -> Iterator[None]:
    """Collect nothing within the block, and then count what it made as old."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # What the user has frozen must stay so.
            gc.freeze()  # This pair moves every object to the oldest generation, without a search.
            gc.unfreeze()
        if was_enabled:
            gc.enable()
