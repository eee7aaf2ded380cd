"""The public functions. The rest of the package is imported only when they are called."""

import csv
import importlib.util
import io
import math
import os
from collections.abc import Iterable, Mapping

from ..._arrays import Numbers
from ..._atomic import as_path, replacing
from ..._config import own_settings
from ..._errors import InputError, unknown_name
from ..._fit.result import Fit
from ..._integrate.choice import AutomaticStiff
from ..._integrate.settings import Solver
from ..._model.base import ODE
from ..._model.layout import spread
from ..._problem.problem import Problem
from ..._simulate.options import Derivatives, make_settings


@own_settings
def read_petab(
    yaml_path: str | os.PathLike[str],
    *,
    solver: Solver | None = None,
    rtol: float | None = None,
    atol: Numbers | None = None,
    max_steps: int | None = None,
    derivatives: Derivatives | None = None,
) -> Problem:
    r"""Read a problem in PEtab format 1 or 2, with an SBML model.

    Parameters are named by their parameterIds and given on the linear scale, and `problem.nll()` is
    the negative log-likelihood at the nominal values. What is not supported raises `InputError`.

    Args:
        yaml_path: The problem's YAML file. It and the files that it names must be local.
        solver: A diffrax solver. By default a stiff one is chosen, since such models are stiff
            somewhere within their bounds. Pre-equilibration uses it too.
        rtol: The relative tolerance, as for `simulate`. It holds in pre-equilibration too.
        atol: The absolute tolerance, as for `simulate`. It holds in pre-equilibration too.
        max_steps: The most steps that a solve or a pre-equilibration may take.
        derivatives: How solves are differentiated, as for `simulate`. The derivatives of a
            pre-equilibration are always under error control.

    Returns:
        A `Problem`, with each experiment that was measured.

    Example:
        >>> import jaxest as jx
        >>> from pathlib import Path
        >>> tables = {
        ...     "p.tsv": "parameterId parameterScale lowerBound upperBound estimate\nk lin 0 10 1",
        ...     "c.tsv": "conditionId\ncontrol",
        ...     "o.tsv": "observableId observableFormula noiseFormula\ny k*time 1",
        ...     "m.tsv": "observableId simulationConditionId time measurement\ny control 2 6",
        ... }
        >>> for name, text in tables.items():
        ...     _ = Path(name).write_text(text.replace(" ", "\t"))
        >>> _ = Path("model.xml").write_text(
        ...     '<?xml version="1.0" encoding="UTF-8"?><sbml level="2" version="4" '
        ...     'xmlns="http://www.sbml.org/sbml/level2/version4"><model/></sbml>'
        ... )
        >>> _ = Path("problem.yaml").write_text(
        ...     "{format_version: 1, parameter_file: p.tsv, problems: [{sbml_files: [model.xml], "
        ...     "condition_files: [c.tsv], observable_files: [o.tsv], measurement_files: [m.tsv]}]}"
        ... )
        >>> problem = jx.read_petab("problem.yaml")
        >>> problem.bounds
        {'k': (0.0, 10.0)}
        >>> round(float(problem.nll({"k": 3})), 4)
        0.9189
    """
    _require_extra("PEtab")
    from . import format1, format2
    from .files import local_file, read_files
    from .problem import PetabProblem
    from .sbml import read_network
    from .translate import translate

    if not isinstance(yaml_path, str | os.PathLike):
        raise InputError(f"Expected the path of a YAML file; got {type(yaml_path).__name__}.")
    solver = AutomaticStiff() if solver is None else solver
    settings = make_settings(
        solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, derivatives=derivatives
    )
    files = read_files(local_file(os.fspath(yaml_path)))
    network = read_network(files.model, format2.read_aliases(files.mappings))
    translation = translate(
        network, (format1 if files.version == 1 else format2).read_tables(files)
    )
    return PetabProblem(translation, files.parameters, settings)


@own_settings
def read_sbml(
    path: str | os.PathLike[str],
    *,
    values: Mapping[str, float] | None = None,
    outputs: str | Iterable[str] | Mapping[str, str] | None = None,
) -> ODE:
    """Read an SBML model, for `simulate`, `Problem` and every other function that takes a model.

    Each number that the file declares is a parameter, named by its id: parameters, compartment
    sizes, and the initial values of species. A reaction's local parameter is named
    `reactionId.parameterId`. Read one as `model.k` or from the dict `model.values`, and change it
    with `dataclasses.replace(model, k=2.0)`. What is not supported raises `InputError`.

    Args:
        path: The SBML file.
        values: Values by id that replace the file's own. One that replaces an initial assignment
            makes its target a parameter.
        outputs: The ids to observe, or a dict of formulas by name, such as `{"total": "A + B"}`.
            By default, the species and any other states.

    Returns:
        An `ODE`.

    Example:
        >>> import dataclasses
        >>> import jaxest as jx
        >>> from pathlib import Path
        >>> _ = Path("model.xml").write_text(
        ...     '<?xml version="1.0" encoding="UTF-8"?><sbml level="2" version="4" '
        ...     'xmlns="http://www.sbml.org/sbml/level2/version4"><model><listOfParameters>'
        ...     '<parameter id="k" value="3"/></listOfParameters></model></sbml>'
        ... )
        >>> model = jx.read_sbml("model.xml", outputs={"y": "k * time"})
        >>> print(jx.simulate(dataclasses.replace(model, k=2.0), [0, 1, 2])["y"])
        [0. 2. 4.]
    """
    _require_extra("SBML")
    from .files import local_file
    from .sbml import read_network
    from .standalone import standalone_model

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of an SBML file; got {type(path).__name__}.")
    if not isinstance(values, Mapping | None):
        raise InputError(f'values must be a dict by id, such as {{"k": 0.5}}; got {values!r}.')
    return standalone_model(read_network(local_file(os.fspath(path))), values or {}, outputs)


@own_settings
def write_petab_parameters(
    problem: Problem, estimates: Fit | Mapping[str, float], path: str | os.PathLike[str]
) -> None:
    r"""Write a problem's parameter table with estimates as its nominal values.

    Every other cell is kept as it was read.

    Args:
        problem: What `read_petab` returned.
        estimates: A `Fit` of that problem, or a dict of values by parameterId.
        path: The TSV file to write.

    Returns:
        Nothing.

    Example:
        >>> import jaxest as jx
        >>> from pathlib import Path
        >>> tables = {
        ...     "p.tsv": "parameterId parameterScale lowerBound upperBound estimate\nk lin 0 10 1",
        ...     "c.tsv": "conditionId\ncontrol",
        ...     "o.tsv": "observableId observableFormula noiseFormula\ny k*time 1",
        ...     "m.tsv": "observableId simulationConditionId time measurement\ny control 2 6",
        ... }
        >>> for name, text in tables.items():
        ...     _ = Path(name).write_text(text.replace(" ", "\t"))
        >>> _ = Path("model.xml").write_text(
        ...     '<?xml version="1.0" encoding="UTF-8"?><sbml level="2" version="4" '
        ...     'xmlns="http://www.sbml.org/sbml/level2/version4"><model/></sbml>'
        ... )
        >>> _ = Path("problem.yaml").write_text(
        ...     "{format_version: 1, parameter_file: p.tsv, problems: [{sbml_files: [model.xml], "
        ...     "condition_files: [c.tsv], observable_files: [o.tsv], measurement_files: [m.tsv]}]}"
        ... )
        >>> problem = jx.read_petab("problem.yaml")
        >>> jx.write_petab_parameters(problem, {"k": 3.0}, "p.tsv")
        >>> jx.read_petab("problem.yaml").values
        {'k': 3.0}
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


def _require_extra(kind: str) -> None:
    if not all(map(importlib.util.find_spec, ("libsbml", "yaml"))):
        raise ImportError(f"Reading {kind} needs an extra: pip install 'jaxest[petab]'")


def _finite_values(estimates: Fit | Mapping[str, float]) -> dict[str, float]:
    given = getattr(estimates, "estimates", estimates)
    if not isinstance(given, Mapping):
        raise InputError(f"estimates must be a Fit or a dict; got {type(estimates).__name__}.")
    values = {}
    for name, value in given.items():
        values[name] = float(spread(name, value, 1)[0])
        if not math.isfinite(values[name]):
            raise InputError(f"The estimate of {name!r} is {value}. Nothing was written.")
    return values
