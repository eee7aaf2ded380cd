"""The public interface is a promise. docs/api.md states it, and this pins it to the code."""

import inspect
import re
from pathlib import Path

import pytest

import jaxest as jx

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
STATED = dict(re.findall(r"^\| `jx\.([\w.]+)(\(.*?\))?` \|", PAGE, re.M))


def bare_signature(function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    parameters = [p for p in parameters if p.name != "self"]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def test_exactly_the_documented_names_are_public():
    models = {f"models.{name}" for name in jx.models.__all__}
    assert {name.split(".")[0] for name in STATED} == set(jx.__all__)
    assert models <= set(STATED)
    assert {name for name in vars(jx) if not name.startswith("_")} == set(jx.__all__)


@pytest.mark.parametrize("name", [name for name, signature in STATED.items() if signature])
def test_a_signature_is_as_documented(name):
    target = jx
    for part in name.split("."):
        target = getattr(target, part)
    assert bare_signature(target) == STATED[name]
