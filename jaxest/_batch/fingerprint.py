"""Decides whether stored results belong to the job in hand.

The data must always be equal. With the same libraries installed, the traced program decides the
rest: it holds every constant that matters, however the code came by it, and nothing that does
not. An upgrade changes the traced program, and then the user's own code decides.
"""

import dataclasses
import enum
import functools
import sys
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from .._version import __version__
from .digest import Digest, digests
from .job import Job

_TRACED_LIBRARIES = ("jax", "diffrax", "equinox", "lineax", "optimistix", "optax", "numpy")
ITEMS = "items (such as the starts)"
_CODE = "code of the model, or a value that it reads"


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Digests of a job, and the versions of the libraries that traced it."""

    data: dict[str, str]
    """A digest of the plain data in each part of the task's identity, and one of the items."""
    code: str
    program: str
    libraries: dict[str, str]

    @classmethod
    def of(cls, job: Job) -> "Fingerprint":
        identity = job.task.identity()
        parts = identity if isinstance(identity, dict) else {"data, bounds or settings": identity}
        found = {name: digests(part) for name, part in sorted(parts.items())}
        data = {name: digest for name, (digest, _) in found.items()}
        data[ITEMS] = digests(job.items)[0]
        code = Digest()
        code.add(*(digest for _, digest in found.values()))
        return cls(data, str(code), str(_ProgramDigest(job).digest), _libraries())

    def changes(self, stored: "Fingerprint", job: Job) -> list[str]:
        """The names of the parts that have changed since `stored`."""
        changed = [name for name in self.data if self.data[name] != stored.data.get(name)]
        if self.libraries != stored.libraries:
            return changed if self.code == stored.code else [*changed, _CODE]
        if changed or self._has_program_of(stored, job):
            return changed
        return [_CODE]

    def _has_program_of(self, stored: "Fingerprint", job: Job) -> bool:
        if self.program != stored.program:
            return False
        if self.code == stored.code:
            return True
        # Either the edit is harmless, or the trace was made before it and has been cached since.
        job.retrace()
        program = _ProgramDigest(job)
        return str(program.digest) == stored.program and not program.calls_back


class _ProgramDigest:
    """A digest of the traced operations and their constants, without names or source lines."""

    def __init__(self, job: Job) -> None:
        self.calls_back = False
        """Whether it takes values from Python code, which the trace does not show."""
        self._known: dict[int, str] = {}
        self.digest = Digest()
        for array in job.shared:
            self.digest.add_array(array)
        self._add(job.traced.jaxprs, self.digest)

    def _add(self, value: object, into: Digest) -> None:
        if isinstance(value, ClosedJaxpr):
            for constant in value.consts:
                into.add_array(constant)
            into.add(self._operations(value.jaxpr))
        elif isinstance(value, Jaxpr):
            into.add(self._operations(value))
        elif isinstance(value, tuple | list):
            into.add(len(value))
            for part in value:
                self._add(part, into)
        elif isinstance(value, np.ndarray | np.generic):
            into.add_array(value)
        elif isinstance(value, int | float | str | np.dtype | enum.Enum):
            into.add(value)

    def _operations(self, jaxpr: Jaxpr) -> str:
        if id(jaxpr) in self._known:
            return self._known[id(jaxpr)]
        digest, numbers = Digest(), {}

        def add_variables(variables: Iterable[Var | Literal]) -> None:
            for variable in variables:
                if isinstance(variable, Literal):
                    digest.add_array(variable.val)
                else:
                    digest.add(numbers.setdefault(variable, len(numbers)), variable.aval)

        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for operation in jaxpr.eqns:
            digest.add(operation.primitive.name)
            self.calls_back |= "callback" in operation.primitive.name and bool(operation.outvars)
            add_variables([*operation.invars, *operation.outvars])
            settings = sorted(operation.params.items())
            self._add([part for name, part in settings if name != "name"], digest)
        add_variables(jaxpr.outvars)
        return self._known.setdefault(id(jaxpr), str(digest))


@functools.cache
def _libraries() -> dict[str, str]:
    from importlib import metadata

    versions = {"python": "{}.{}".format(*sys.version_info), "jax": jax.__version__}
    for name in _TRACED_LIBRARIES:
        try:
            versions.setdefault(name, metadata.version(name))
        except metadata.PackageNotFoundError:
            continue
    source = Digest()  # A checkout changes without its version number changing.
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.add(path.read_text(encoding="utf-8"))
    return versions | {"jaxest": f"{__version__}+{str(source)[:12]}"}
