"""Where and how a verb runs its batches."""

import dataclasses
import os
from typing import Any

from . import Task, run_batch


@dataclasses.dataclass(frozen=True)
class Batch:
    """Where and how a verb runs its batches."""

    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    label: str = "fit"

    def stage(self, name: str) -> "Batch":
        """The same, for a further batch within one call."""
        return dataclasses.replace(self, label=f"{self.label}: {name}")

    def run(self, task: Task, items: Any) -> Any:
        return run_batch(task, items, **vars(self))
