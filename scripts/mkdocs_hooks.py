"""Fills in the reference when mkdocs builds the manual, so that a new export needs no new entry.

A page in docs/reference/ holds a marker such as `<!-- reference: _fit _batch -->`. It stands for every
public name that is defined in those folders of the package. `results` stands for the result classes.
"""

import importlib
import inspect
import pkgutil
import re

import jaxest as jx
from jaxest._result import Presentable

MARKER = re.compile(r"<!-- reference: (.*?) -->")

# Users meet this class inside a result, although it is not one itself.
PARTS_OF_RESULTS = {"BlockSummary"}
# These are base classes, or reach users only in the form of a list or a DataFrame.
HIDDEN_RESULTS = {"Presentable", "Result", "EquilibriumSearch", "SubsetRanking"}
# The methods of other public classes, such as noise models, are for jaxest's own use.
CLASSES_WITH_METHODS = {jx.ODE, jx.Map, jx.Curve, jx.Data, jx.Problem, jx.Prior}


def public_objects() -> dict[str, object]:
    """Each exported function and class, by the name that users write."""
    exported = {f"jx.{name}": getattr(jx, name) for name in jx.__all__ if name != "models"}
    models = {f"jx.models.{name}": getattr(jx.models, name) for name in jx.models.__all__}
    return exported | models


def result_classes() -> dict[str, type]:
    """Each class that a public function returns, in alphabetical order."""
    found = {}
    for path in pkgutil.walk_packages(jx.__path__, "jaxest."):
        if path.name.endswith("__main__") or "petab" in path.name:
            continue  # The first runs the command line, and the second needs optional packages.
        for name, cls in inspect.getmembers(importlib.import_module(path.name), inspect.isclass):
            is_result = issubclass(cls, Presentable) or name in PARTS_OF_RESULTS
            if is_result and cls.__name__ not in HIDDEN_RESULTS:
                found[cls.__name__] = cls
    return {f"jx.{name}" if name in jx.__all__ else name: found[name] for name in sorted(found)}


def objects_for(marker: re.Match) -> dict[str, object]:
    """The functions and classes that a page's marker stands for."""
    folders, results = marker[1].split(), result_classes()
    if folders == ["results"]:
        return results
    return {
        name: value
        for name, value in public_objects().items()
        if value.__module__.split(".")[1] in folders and name not in results
    }


def source_path(value: object) -> str:
    """Where something is defined. mkdocstrings would take `jaxest.fit` for the module fit.py."""
    return f"{value.__module__}.{value.__name__}"


def entries(marker: re.Match) -> str:
    """The instructions to mkdocstrings that replace a marker."""
    lines = []
    for name, value in objects_for(marker).items():
        lines += [f"::: {source_path(value)}", "    options:"]
        lines += [f"      heading: {name}", f"      toc_label: {name}"]
        if value in CLASSES_WITH_METHODS:
            lines.append("      inherited_members: true")
        elif marker[1] != "results":
            lines.append("      members: false")
        lines.append("")
    return "\n".join(lines)


def index() -> str:
    """A table of the public names, each with the first sentence of its docstring."""
    rows = ["| Name | Summary |", "|---|---|"]
    for name, value in public_objects().items():
        summary = (inspect.getdoc(value) or "").split("\n\n")[0].replace("\n", " ")
        rows.append(f"| [`{name}`][{source_path(value)}] | {summary} |")
    return "\n".join(rows)


def on_page_markdown(markdown: str, **context) -> str:
    markdown = MARKER.sub(entries, markdown).replace("<!-- index -->", index())
    # The other comments hold expressions for the tests, whose brackets would be taken for links.
    markdown = re.sub(r"<!-- .*? -->", "", markdown)
    # The site holds only docs/, so a link to another part of the repository becomes its path.
    if "/" not in context["page"].file.src_uri:
        markdown = re.sub(r"\[[^\]]*\]\(\.\./([^)#]*)[^)]*\)", r"`\1`", markdown)
    return markdown
