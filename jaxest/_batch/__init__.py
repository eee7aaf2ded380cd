"""Maps a pure function over many inputs. It knows nothing about fitting.

`Batch.run` traces a `Task` into a `Job`, restores what a `Checkpoint` holds, and hands the other
items to an executor: `Threads`, `Devices` or a Dask `Cluster`.
"""

from .deadline import Deadline
from .devices import Devices
from .fingerprint import ITEMS
from .options import Batch, ExecutorLike
from .task import Apply, Task
from .threads import Threads

__all__ = ["ITEMS", "Apply", "Batch", "Deadline", "Devices", "ExecutorLike", "Task", "Threads"]
