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
_TABLES_OF_FORMAT_2 = {
    "parameter_files": ("parameterId", "estimate"),
    "condition_files": ("conditionId", "targetId", "targetValue"),
    "observable_files": ("observableId", "observableFormula", "noiseFormula"),
    "measurement_files": ("observableId", "time", "measurement"),
    "experiment_files": ("experimentId", "time", "conditionId"),
    "mapping_files": ("petabEntityId",),
}
"""With the columns that each must have."""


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
    version: int
    model: Path
    parameters: list[TsvRow]
    conditions: list[TsvRow]
    observables: list[TsvRow]
    measurements: list[TsvRow]
    experiments: Sequence[TsvRow] = ()
    mappings: Sequence[TsvRow] = ()
    model_id: str = ""


def read_files(path: Path) -> ProblemFiles:
    with located(path.name):
        config = _read_yaml(path)
        version = str(config["format_version"]).split(".")[0]
        if version not in ("1", "2"):
            raise InputError(
                f"PEtab format version {config['format_version']} is not supported, only versions "
                "1 and 2."
            )
    return (_files_of_format_1 if version == "1" else _files_of_format_2)(path, config)


def _files_of_format_1(path: Path, config: Mapping[str, object]) -> ProblemFiles:
    with located(path.name):
        problem = _only_problem(config)
        models, conditions, observables, measurements = (
            _paths(path.parent, problem, key) for key in _FILE_KEYS
        )
        if len(models) > 1:
            raise InputError(f"Several sbml_files are not supported; got {len(models)}.")
        parameters = _paths(path.parent, config, "parameter_file")
    return ProblemFiles(
        1,
        models[0],
        _rows(parameters, "parameterId", "estimate"),
        _rows(conditions, "conditionId"),
        _rows(observables, "observableId", "observableFormula", "noiseFormula"),
        _rows(measurements, "observableId", "simulationConditionId", "time", "measurement"),
    )


def _files_of_format_2(path: Path, config: Mapping[str, object]) -> ProblemFiles:
    with located(path.name):
        known = ("format_version", "id", "model_files", *_TABLES_OF_FORMAT_2)
        _refuse_other_keys(config, (*known, "visualization_files", "extensions"), 2)
        _refuse_required_extensions(config.get("extensions") or {})
        model_id, model = _only_model(path.parent, config.get("model_files"))
        paths = {
            key: _paths(path.parent, config, key)
            if config.get(key) or key == "measurement_files"
            else []
            for key in _TABLES_OF_FORMAT_2
        }
    parameters, conditions, observables, measurements, experiments, mappings = (
        _rows(paths[key], *columns) for key, columns in _TABLES_OF_FORMAT_2.items()
    )
    return ProblemFiles(
        2, model, parameters, conditions, observables, measurements, experiments, mappings, model_id
    )


def _only_model(folder: Path, models: object) -> tuple[str, Path]:
    if isinstance(models, dict) and len(models) > 1:
        raise InputError(f"Several models in one problem are not supported; got {listing(models)}.")
    name, entry = next(iter(models.items())) if isinstance(models, dict) and models else ("", None)
    if not isinstance(entry, dict) or not isinstance(entry.get("location"), str):
        raise InputError(
            "model_files must name one model, as in {model: {location: model.xml, language: "
            f"sbml}}}}; got {models!r}."
        )
    if str(entry.get("language", "sbml")).lower() != "sbml":
        raise InputError(f"The model language {entry['language']!r} is not supported, only SBML.")
    return str(name), local_file(entry["location"], folder)


def _refuse_required_extensions(extensions: object) -> None:
    """One that says it is not required leaves the problem's mathematics as it is."""
    if not isinstance(extensions, dict):
        raise InputError(f"extensions must be a mapping by name; got {extensions!r}.")
    for name, entry in extensions.items():
        if not isinstance(entry, dict) or entry.get("required") is not False:
            raise InputError(f"The extension {name!r} is not supported.")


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
    return config


def _only_problem(config: Mapping[str, object]) -> Mapping[str, object]:
    _refuse_other_keys(config, ("format_version", "parameter_file", "problems"), 1)
    problems = config.get("problems")
    if not isinstance(problems, list) or not problems or not isinstance(problems[0], dict):
        raise InputError(f"`problems` must list one entry, with {listing(_FILE_KEYS)}.")
    if len(problems) > 1:
        raise InputError(
            f"Several problems (models) in one file are not supported; got {len(problems)}."
        )
    _refuse_other_keys(problems[0], (*_FILE_KEYS, "visualization_files"), 1)
    return problems[0]


def _refuse_other_keys(entries: Mapping[str, object], known: Sequence[str], version: int) -> None:
    for key, value in entries.items():
        if key not in known and value:
            raise InputError(
                f"The entry {key!r} is not supported. Format {version} has {listing(known)}."
            )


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
