"""Fills in the reference when mkdocs builds the manual, so that a new export needs no new entry.

A page in docs/reference/ holds a marker such as `<!-- reference: _fit _batch -->`. It stands for every
public name that is defined in those folders of the package. `results` stands for the result classes.
"""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jaxest as jx
from jaxest._result import Result

DOCS = Path(__file__).parents[1] / "docs"
MARKER = re.compile(r"<!-- reference: (.*?) -->")

# Users meet these classes although they do not derive from Result.
OTHER_RESULTS = {"BlockSummary", "Equilibria", "Subsets"}
# These derive from Result, but reach users only inside Equilibria and Subsets.
HIDDEN_RESULTS = {"EquilibriumSearch", "SubsetRanking", "Result"}


def public_objects() -> dict[str, object]:
    """Each exported function and class, by its full name."""
    exported = {f"jaxest.{name}": getattr(jx, name) for name in jx.__all__ if name != "models"}
    models = {f"jaxest.models.{name}": getattr(jx.models, name) for name in jx.models.__all__}
    return exported | models


def result_classes() -> dict[str, type]:
    """Each class that a public function returns, by the full name under which it is documented."""
    found = {}
    for module in pkgutil.walk_packages(jx.__path__, "jaxest."):
        if module.name.endswith("__main__"):
            continue
        for name, cls in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            is_result = issubclass(cls, Result) or name in OTHER_RESULTS
            if is_result and cls.__module__ == module.name and name not in HIDDEN_RESULTS:
                found[f"{'jaxest' if name in jx.__all__ else module.name}.{name}"] = cls
    return dict(sorted(found.items(), key=lambda item: item[1].__name__))


def names_for(marker: re.Match) -> list[str]:
    """The full names that a page's marker stands for."""
    folders, results = marker[1].split(), result_classes()
    if folders == ["results"]:
        return list(results)
    return [
        name
        for name, value in public_objects().items()
        if value.__module__.split(".")[1] in folders and name not in results
    ]


def index() -> str:
    """A table of the public names, each with the first line of its docstring."""
    rows = ["| Name | Summary |", "|---|---|"]
    for name, value in public_objects().items():
        summary = (inspect.getdoc(value) or "").split("\n\n")[0].replace("\n", " ")
        rows.append(f"| [`{name.replace('jaxest', 'jx')}`][{name}] | {summary} |")
    return "\n".join(rows)


def on_page_markdown(markdown: str, **context) -> str:
    markdown = MARKER.sub(lambda m: "\n\n".join(f"::: {name}" for name in names_for(m)), markdown)
    if "<!-- index -->" in markdown:
        markdown = markdown.replace("<!-- index -->", index())
    # The other comments hold expressions for the tests, whose brackets would be taken for links.
    markdown = re.sub(r"<!-- .*? -->", "", markdown)
    # The site holds only docs/, so a link to another part of the repository becomes its path.
    if "/" not in context["page"].file.src_uri:
        markdown = re.sub(r"\[[^\]]*\]\(\.\./([^)#]*)[^)]*\)", r"`\1`", markdown)
    return markdown
