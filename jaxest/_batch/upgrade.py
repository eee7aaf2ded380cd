"""Tells a batch that an upgrade has changed from a batch of another problem.

Some batches have inputs that jaxest computed, such as a bootstrap's simulated data or the starts of
a polish. Another version of jaxest or JAX computes these with other rounding, so their digests
change although the user's problem has not. Such a batch is run again: its stored results cannot be
shown to belong to the new inputs, but they are no reason to refuse the checkpoint.

A model that jaxest translated from a file may likewise take another form. Its stored results are
kept if the task can confirm them.
"""

import copy
import dataclasses
from collections.abc import Collection

import numpy as np

from .deadline import Deadline
from .job import Executor, Job
from .store import Manifest, Store

_SAMPLE_SIZE = 8
# This lies well above an optimiser's tolerance, and below the effect of drawing other data. It
# decides only whether a checkpoint is refused, and never whether a result is reused.
_AGREEMENT = 1e-4


@dataclasses.dataclass(frozen=True)
class Upgrade:
    """What other versions of the libraries may change in a job, without the problem changing."""

    job: Job
    executor: Executor
    is_first: bool
    """Whether this is the first batch of its call. That one identifies the problem for all."""
    computed: Collection[str]
    """The parts of the first batch's fingerprint that jaxest computed from what the user gave."""
    corrected: bool
    """Whether those parts may differ by more than rounding, so that no stored item reproduces."""

    def keeps(self, changed: list[str], own: Manifest, stored: Manifest, store: Store) -> bool:
        """Whether the stored results hold, although a translated part has `changed`."""
        job = self.job
        if stored.fingerprint.libraries == own.fingerprint.libraries:
            return False
        if stored.results != own.results or not set(changed) <= set(job.task.translated_parts()):
            return False
        results = job.empty_results()
        saved = store.read_into(results)[0]
        return job.task.confirms(
            job.item_structure.unflatten([leaf[saved] for leaf in job.items]),
            job.traced.result_structure.unflatten([leaf[saved] for leaf in results]),
        )

    def explains(self, changed: list[str], own: Manifest, stored: Manifest, store: Store) -> bool:
        """Whether a stored batch that differs in the parts `changed` is of the same problem."""
        if stored.fingerprint.libraries == own.fingerprint.libraries:
            return False
        if not self.is_first or not changed:
            return True
        may_change = {*self.computed, *self.job.task.translated_parts()}
        if stored.items != own.items or not set(changed) <= may_change:
            return False
        return self.corrected or stored.results != own.results or self._reproduces(store)

    def _reproduces(self, store: Store) -> bool:
        """Digests cannot tell other rounding from another seed, so run a few stored items again."""
        stored = self.job.empty_results()
        sample = np.flatnonzero(store.read_into(stored)[0])[:_SAMPLE_SIZE]
        if not sample.size:
            return True
        found = self.job.empty_results()
        unlimited = copy.copy(self.job)
        unlimited.deadline = Deadline()
        unlimited.run(self.executor, sample, found)
        # One array is enough: along a flat direction, fits agree in value but not in place.
        return any(
            _most_rows_agree(new[sample], old[sample])
            for new, old in zip(found, stored)
            if new.dtype.kind == "f" and new.size
        )


def _most_rows_agree(first: np.ndarray, second: np.ndarray) -> bool:
    close = np.isclose(first, second, rtol=_AGREEMENT, atol=0, equal_nan=True)
    return close.reshape(len(close), -1).all(axis=1).mean() >= 0.5
