"""What a user's function says and reads, free of layout, comments, paths and Python's version."""

import ast
import dis
import functools
import linecache
import sys
import types
import warnings
from collections.abc import Iterator, Mapping

_LIBRARIES = sys.stdlib_module_names | {
    *("diffrax", "equinox", "jax", "jaxest", "jaxlib", "jaxtyping", "lineax", "ml_dtypes"),
    *("numpy", "optax", "optimistix", "pandas", "scipy", "sympy"),
}
_IDLE_FIELDS = ("annotation", "ctx", "kind", "returns", "type_comment", "type_params")


def is_library(module: object) -> bool:
    """Whether a module's code may change on an upgrade, with no change in the user's problem."""
    return module != "__main__" and str(module).partition(".")[0] in _LIBRARIES


def code_text(function: types.FunctionType) -> str:
    """The function's syntax tree or, where its source is gone, its bytecode."""
    code = function.__code__
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    nodes = _definitions(source).get((code.co_name, code.co_firstlineno))
    return _tree_text(nodes) if nodes else _bytecode_text(code)


def globals_read(function: types.FunctionType, closure: Mapping[str, object]) -> dict[str, object]:
    """The globals that a function reads, and what it may read from the user's own modules."""
    codes = list(_nested(function.__code__))
    steps = [step for code in codes for step in dis.get_instructions(code)]
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    attributes = sorted({name for code in codes for name in code.co_names})
    holders, seen = sorted({**found, **closure}.items()), set()
    for prefix, holder in holders:
        own_module = isinstance(holder, types.ModuleType) and not is_library(holder.__name__)
        if own_module and holder not in seen:
            seen.add(holder)
            read = {f"{prefix}.{n}": vars(holder)[n] for n in attributes if n in vars(holder)}
            found |= read
            holders.extend(read.items())
    return found


@functools.lru_cache(maxsize=16)
def _definitions(source: str) -> dict[tuple[str, int], list[ast.AST]]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Python gave them when it ran the file.
            tree = ast.parse(source)
    except SyntaxError:
        return {}
    found: dict[tuple[str, int], list[ast.AST]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            found.setdefault(("<lambda>", node.lineno), []).append(node)
        elif isinstance(node, ast.FunctionDef):
            found[node.name, min(part.lineno for part in (node, *node.decorator_list))] = [node]
    return found


def _tree_text(node: object) -> str:
    if isinstance(node, list):
        return f"[{','.join(_tree_text(part) for part in node if not _is_docstring(part))}]"
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = [
        f"{name}={_tree_text(part)}"
        for name, part in sorted(ast.iter_fields(node))
        if name not in _IDLE_FIELDS and part is not None and part != []
    ]
    return f"{type(node).__name__}({','.join(fields)})"


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _bytecode_text(code: types.CodeType) -> str:
    def constant(value: object) -> object:
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return None if isinstance(value, types.CodeType) else value

    return repr(
        [(part.co_code, part.co_names, [*map(constant, part.co_consts)]) for part in _nested(code)]
    )


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)
