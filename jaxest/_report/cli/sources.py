"""Gets a problem out of the file that the command line was given."""

import runpy
import sys
from pathlib import Path

from ..._errors import InputError, listing
from ..._fit.fit import checked_method
from ..._fit.methods import Method
from ..._io.petab import read_petab
from ..._problem.problem import Problem


def read_source(path: Path) -> tuple[Problem, Method | None]:
    """The problem, and the method if the file names one."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. `jaxest demo` writes an example.")
    if path.suffix.lower() in (".yaml", ".yml"):
        try:
            return read_petab(path), None
        except ImportError as error:
            raise InputError(str(error)) from None
    if path.suffix.lower() != ".py":
        raise InputError(
            f"{path} is neither a Python file (.py) nor a PEtab problem (.yaml). A table is read "
            "from within a Python file: `jaxest demo` writes an example."
        )
    # The script runs as `python` would run it, but for its `if __name__ == "__main__"` block.
    # Under a name that cannot be imported, its classes travel to Dask workers by value.
    sys.path.insert(0, str(path.resolve().parent))
    names = runpy.run_path(str(path.resolve()), run_name="__jaxest_problem__")
    problem, method = names.get("problem"), names.get("method")
    if not isinstance(problem, Problem):
        others = [name for name, value in names.items() if isinstance(value, Problem)]
        hint = f" It defines {listing(others)}: add `problem = {others[0]}`." if others else ""
        raise InputError(f"{path} must set `problem = jx.Problem(...)` at its top level.{hint}")
    return problem, checked_method(method)
