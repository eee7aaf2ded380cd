"""Pickles a task for workers that have never seen the user's code."""

import contextlib
import dataclasses
import io
import pickle
import site
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import cloudpickle
import equinox as eqx
import jax

from .._errors import InputError
from .digest import tree_of_zeros
from .source import is_library


def pack(value: object) -> bytes:
    """Pickle `value` together with the user's classes and functions."""
    # Sending the code of local modules spares the workers from importing them, and from finding
    # another version. If such a module cannot be pickled, importing is all that is left.
    with contextlib.suppress(pickle.PicklingError, TypeError), _local_modules_by_value():
        return _dumps(value)
    try:
        return _dumps(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The model cannot be sent to the Dask workers: {error}. Its code must not refer to "
            "open files, locks or the client; or else put it in a module that workers can import."
        ) from error


def _dumps(value: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: object) -> object:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(obj, jax.tree_util.PyTreeDef):  # It holds markers that equinox knows by id.
            return jax.tree.structure, (tree_of_zeros(obj),)
        recipe = super().reducer_override(obj)
        if recipe is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return recipe
        # cloudpickle makes an empty class and fills it in afterwards. By then equinox has
        # registered it as a pytree with no fields, and its instances would lose their values.
        static = {f.name: f.metadata.get("static", False) for f in dataclasses.fields(obj)}
        names = list(obj.__dataclass_fields__)
        return (_class_with_fields, (obj.__name__, obj.__bases__, names, static), *recipe[2:])


def _class_with_fields(
    name: str, bases: tuple[type, ...], names: list[str], static: dict[str, bool]
) -> type:
    def fill(namespace: dict[str, object]) -> None:
        namespace["__annotations__"] = {n: Any if n in static else ClassVar for n in names}
        namespace.update({n: eqx.field(static=flag, kw_only=True) for n, flag in static.items()})

    return types.new_class(name, bases, exec_body=fill)


@contextlib.contextmanager
def _local_modules_by_value() -> Iterator[None]:
    installed = (*site.getsitepackages(), site.getusersitepackages())
    already = cloudpickle.list_registry_pickle_by_value()
    local = {
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, types.ModuleType) and not is_library(name) and name not in already
        if vars(module).get("__name__") == name
        and Path(file := str(vars(module).get("__file__"))).suffix == ".py"
        and not file.startswith(installed)
    }
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)
