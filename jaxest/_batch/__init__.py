"""Maps a pure function over many inputs. It knows nothing about fitting."""

from .batch import run_batch as run_batch
from .devices import Devices
from .task import Apply as Apply
from .task import Task as Task
from .threads import Threads

__all__ = ["Devices", "Threads"]
