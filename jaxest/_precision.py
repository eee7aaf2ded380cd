"""Turns JAX's 64-bit floats on at import, unless the user has chosen a precision.

JAX keeps no record of whether `jax_enable_x64` is false by default or by choice. So a choice that
was made in code before the import is looked for in the code that has run.
"""

import contextlib
import dis
import inspect
import itertools
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType

import jax

_SETTING = "jax_enable_x64"
_LOADS_BY_NAME = ("LOAD_NAME", "LOAD_GLOBAL", "LOAD_FAST")


def default_to_64_bits() -> None:
    if jax.enable_x64.value or _SETTING.upper() in os.environ:
        return
    if not any(turns_off(code, end) for code, end in _code_that_has_run()):
        jax.config.update(_SETTING, True)


def turns_off(code: CodeType, end: int = sys.maxsize) -> bool:
    """Whether the bytecode before the offset `end` has `update("jax_enable_x64", value)`.

    The value is anything but a literal `True`. A function that the code defines counts only if the
    code also uses its name.
    """
    if not _mentions_setting(code):
        return False
    ran = [
        step
        for step in dis.get_instructions(code)
        if step.offset < end and step.opname not in ("EXTENDED_ARG", "PUSH_NULL")
    ]
    for function, name, value in zip(ran, ran[1:], ran[2:]):
        if (function.argval, name.argval) == ("update", _SETTING) and value.argval is not True:
            return True
    used = {step.argval for step in ran if step.opname.startswith(_LOADS_BY_NAME)}
    return any(turns_off(inner) for inner in _inner_code(code) if inner.co_name in used)


def _mentions_setting(code: CodeType) -> bool:
    names = (constant for constant in code.co_consts if isinstance(constant, str))
    return _SETTING in names or any(map(_mentions_setting, _inner_code(code)))


def _inner_code(code: CodeType) -> Iterator[CodeType]:
    return (constant for constant in code.co_consts if isinstance(constant, CodeType))


def _code_that_has_run() -> Iterator[tuple[CodeType, int]]:
    """Each piece of code, and the offset that it has reached."""
    running = set()
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        running.add(frame.f_globals.get("__name__"))
        yield frame.f_code, frame.f_lasti
    # IPython lists a notebook's cells in `In`. The last one is still running.
    cells = getattr(sys.modules.get("__main__"), "In", None)
    earlier_cells = cells[:-1] if isinstance(cells, list) else []
    for source in itertools.chain(earlier_cells, _sources_of_modules(running)):
        if isinstance(source, str) and _SETTING in source:
            with contextlib.suppress(SyntaxError, ValueError):
                with warnings.catch_warnings(action="ignore"):  # The user has seen them once.
                    code = compile(source, "<earlier code>", "exec")
                yield code, sys.maxsize


def _sources_of_modules(skipped: set[str | None]) -> Iterator[str]:
    """The text of each imported module that holds `jax` or its `config`, such as a settings.py."""
    for name, module in list(sys.modules.items()):
        # Even `vars` would make a lazily imported module load, and those are of a subclass.
        if type(module) is not ModuleType or name in skipped or name.split(".")[0] == "jax":
            continue
        names = vars(module)
        if any(value is jax or value is jax.config for value in list(names.values())):
            with contextlib.suppress(OSError):
                yield Path(names.get("__file__") or "").read_text("utf-8-sig", "replace")


default_to_64_bits()
