"""The YAML file of a PEtab problem, and its tables as rows of text. Only local files are read."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._errors import InputError, listing, unknown_name

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:inf|infinity))", re.ASCII)
_BLANK = ("", "nan", "NaN", "NAN")
_FILE_KEYS = ("sbml_files", "condition_files", "observable_files", "measurement_files")


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Say where the input was at fault."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except RecursionError:
        raise InputError(f"{place}: The formulas are nested too deeply.") from None


class TsvRow(NamedTuple):
    place: str
    cells: Mapping[str, str]

    def text(self, column: str) -> str:
        """A cell that may be blank. NaN is blank too."""
        cell = self.cells.get(column, "")
        return "" if cell in _BLANK else cell

    def required(self, column: str) -> str:
        if not self.text(column):
            raise InputError(f"{column} is missing.")
        return self.text(column)

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and not self.text(column):
            return default
        value = number_or_name(self.required(column))
        if isinstance(value, str):
            raise InputError(f"{column} must be a number; got {value!r}.")
        return value

    def choice(self, column: str, choices: Sequence[str], default: str | None = None) -> str:
        value = self.required(column) if default is None else self.text(column) or default
        if value not in choices:
            raise unknown_name(column, value, choices)
        return value


def number_or_name(cell: str) -> float | str:
    """NaN for a blank."""
    cell = cell.strip()
    return math.nan if cell in _BLANK else float(cell) if _NUMBER.fullmatch(cell) else cell


class ProblemFiles(NamedTuple):
    model: Path
    parameters: list[TsvRow]
    conditions: list[TsvRow]
    observables: list[TsvRow]
    measurements: list[TsvRow]


def read_files(path: Path) -> ProblemFiles:
    with located(path.name):
        config = _read_yaml(path)
        problem = _only_problem(config)
        models, conditions, observables, measurements = (
            _paths(path.parent, problem, key) for key in _FILE_KEYS
        )
        if len(models) > 1:
            raise InputError(f"Several sbml_files are not supported; got {len(models)}.")
        parameters = _paths(path.parent, config, "parameter_file")
    return ProblemFiles(
        models[0],
        _rows(parameters, "parameterId", "estimate"),
        _rows(conditions, "conditionId"),
        _rows(observables, "observableId", "observableFormula", "noiseFormula"),
        _rows(measurements, "observableId", "simulationConditionId", "time", "measurement"),
    )


def local_file(name: str | Path, folder: Path = Path()) -> Path:
    if re.match(r"[A-Za-z][\w+.-]+:/", str(name)):
        raise InputError(f"{str(name)!r} is a URL, and only local files are read. Download it.")
    path = folder / Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    return path


def _read_yaml(path: Path) -> Mapping[str, object]:
    import yaml

    try:
        config = yaml.safe_load(_read_text(path))
    except yaml.YAMLError as error:
        raise InputError(f"This is not valid YAML: {error}") from None
    if not isinstance(config, dict) or "format_version" not in config:
        raise InputError("Expected the YAML file of a PEtab problem, which has a format_version.")
    if str(config["format_version"]).split(".")[0] != "1":
        raise InputError(
            f"PEtab format version {config['format_version']} is not supported, only version 1."
        )
    return config


def _only_problem(config: Mapping[str, object]) -> Mapping[str, object]:
    _refuse_other_keys(config, ("format_version", "parameter_file", "problems"))
    problems = config.get("problems")
    if not isinstance(problems, list) or not problems or not isinstance(problems[0], dict):
        raise InputError(f"`problems` must list one entry, with {listing(_FILE_KEYS)}.")
    if len(problems) > 1:
        raise InputError(
            f"Several problems (models) in one file are not supported; got {len(problems)}."
        )
    _refuse_other_keys(problems[0], (*_FILE_KEYS, "visualization_files"))
    return problems[0]


def _refuse_other_keys(entries: Mapping[str, object], known: Sequence[str]) -> None:
    for key, value in entries.items():
        if key not in known and value:
            raise InputError(f"The entry {key!r} is not supported. Format 1 has {listing(known)}.")


def _paths(folder: Path, entries: Mapping[str, object], key: str) -> list[Path]:
    names = entries.get(key)
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not names or not all(isinstance(n, str) for n in names):
        raise InputError(f"{key} must name one or more files; got {names!r}.")
    return [local_file(name, folder) for name in names]


def _read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("The file is not UTF-8 text. Save it in that encoding.") from None


def _rows(paths: Sequence[Path], *required: str) -> list[TsvRow]:
    rows = []
    for path in paths:
        with located(path.name):
            rows += _table(path, required)
    return rows


def _table(path: Path, required: Sequence[str]) -> list[TsvRow]:
    reader = csv.reader(io.StringIO(_read_text(path)), delimiter="\t", strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} cannot be read: {error}.") from None
    lines = [(line, cells) for line, cells in lines if any(cells)]
    header = lines[0][1] if lines else []
    for column in required:
        if column not in header:
            raise InputError(
                f"The column {column!r} is missing; got {listing(header)}. Columns are separated "
                "by tabs."
            )
    for column in filter(None, header):
        if header.count(column) > 1:
            raise InputError(f"The column {column!r} appears twice.")
    rows = []
    for line, cells in lines[1:]:
        if any(cells[len(header) :]):
            raise InputError(f"Line {line} has {len(cells)} cells for {len(header)} columns.")
        padded = itertools.zip_longest(header, cells, fillvalue="")
        named = {column: cell for column, cell in padded if column or cell}
        rows.append(TsvRow(f"{path.name}, line {line}", named))
    return rows
