"""The public functions. The rest of the package is imported only when they are called."""

import csv
import importlib.util
import io
import math
import os
from collections.abc import Mapping
from typing import Any

from ..._atomic import as_path, replacing
from ..._errors import InputError, unknown_name
from ..._integrate.rodas import Rodas5P
from ..._model.layout import spread
from ..._problem.problem import Problem
from ..._simulate.options import Derivatives, make_settings


def read_petab(
    yaml_path: str | os.PathLike[str],
    *,
    solver: Any = None,
    rtol: float | None = None,
    atol: Any = None,
    max_steps: int | None = None,
    derivatives: Derivatives | None = None,
) -> Problem:
    """Read a problem in PEtab format 1, with an SBML model.

    Parameters are named by their parameterIds and given on the linear scale, and `problem.nll()` is
    the negative log-likelihood at the nominal values. What is not supported raises `InputError`.

    Args:
        yaml_path: The problem's YAML file. It and the files that it names must be local.
        solver: By default `Rodas5P()`, since such models are stiff somewhere within their bounds.
        rtol, atol, max_steps, derivatives: As for `simulate`.
    """
    if not all(map(importlib.util.find_spec, ("libsbml", "yaml"))):
        raise ImportError("Reading PEtab needs an extra: pip install 'jaxest[petab]'")
    from .files import local_file, read_files
    from .problem import PetabProblem
    from .sbml import read_sbml
    from .tables import read_tables
    from .translate import translate

    if not isinstance(yaml_path, str | os.PathLike):
        raise InputError(f"Expected the path of a YAML file; got {type(yaml_path).__name__}.")
    solver = Rodas5P() if solver is None else solver
    settings = make_settings(
        solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, derivatives=derivatives
    )
    files = read_files(local_file(os.fspath(yaml_path)))
    translation = translate(read_sbml(files.model), read_tables(files))
    return PetabProblem(translation, files.parameters, settings)


def write_petab_parameters(problem: Problem, estimates: Any, path: str | os.PathLike[str]) -> None:
    """Write a problem's parameter table with estimates as its nominal values.

    Every other cell is kept as it was read.

    Args:
        problem: What `read_petab` returned.
        estimates: A `Fit` of that problem, or a dict of values by parameterId.
        path: The TSV file to write.
    """
    from .problem import PetabProblem

    if not isinstance(problem, PetabProblem):
        raise InputError("Only a problem from `jx.read_petab` has a parameter table to write.")
    rows = {row.cells["parameterId"]: dict(row.cells) for row in problem._parameter_rows}
    for name, value in _finite_values(estimates).items():
        if name not in rows:
            raise unknown_name("parameterId", name, rows)
        rows[name]["nominalValue"] = repr(value)
    text = io.StringIO()
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    writer = csv.DictWriter(text, columns, delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows.values())
    with replacing(as_path(path)) as file:
        file.write(text.getvalue().encode())


def _finite_values(estimates: Any) -> dict[str, float]:
    given = getattr(estimates, "estimates", estimates)
    if not isinstance(given, Mapping):
        raise InputError(f"estimates must be a Fit or a dict; got {type(estimates).__name__}.")
    values = {}
    for name, value in given.items():
        values[name] = float(spread(name, value, 1)[0])
        if not math.isfinite(values[name]):
            raise InputError(f"The estimate of {name!r} is {value}. Nothing was written.")
    return values
