"""The JAX settings that hold within jaxest's own calls. Outside them, the user's settings stand."""

import contextlib
import contextvars
import functools
import importlib.util
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.core import trace_state_clean
from jax.core import Tracer

from ._collector import collecting_rarely
from ._errors import InputError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_Class = TypeVar("_Class", bound=type)

_NEEDED = (
    (jax.enable_x64, True),
    (jax.default_matmul_precision, "highest"),
    (jax.numpy_dtype_promotion, "standard"),
    # NaN and infinity are ordinary values here: a rejected step, an open bound, a missing datum.
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    # This check fails on the optimiser's own tracing, where it is of no use to the caller.
    (jax.check_tracer_leaks, False),
    # Data and results are NumPy arrays, so every call moves some to the device and back.
    (jax.transfer_guard_host_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
    (jax.transfer_guard_device_to_device, "allow"),
)
_TRANSFORMED_IN_32_BITS = (
    "jaxest needs 64-bit floats, but it was called under a JAX transform, such as jit, grad or "
    "vmap, while jax_enable_x64 is off. The transform has already rounded its arguments to 32 "
    "bits. Call the transformed function inside `with jax.enable_x64(True):`."
)
_CALLBACK_IN_32_BITS = (
    "JAX runs callbacks on threads of its own, where jaxest cannot turn 64-bit floats on. A model "
    "with a callback needs `jax.config.update('jax_enable_x64', True)`."
)

within_call = contextvars.ContextVar("within_call", default=False)
"""Whether this thread is working for one of jaxest's public functions or methods."""


@contextlib.contextmanager
def needed_settings() -> Iterator[None]:
    """These act on this thread alone. So any thread that jaxest starts must enter them, too."""
    with contextlib.ExitStack() as stack:
        stack.callback(within_call.reset, within_call.set(True))
        for setting, value in _NEEDED:
            # `None` stands for JAX's default, which suits jaxest wherever it occurs.
            if setting.value not in (value, None):
                stack.enter_context(setting(value))
        if _belongs_on_cpu():
            stack.enter_context(jax.default_device("cpu"))
        yield


def has_cpu() -> bool:
    """Whether JAX may compute on the CPU, which a setting such as JAX_PLATFORMS=cuda forbids."""
    return "cpu" in (jax.config.values["jax_platforms"] or "cpu").split(",")


def _belongs_on_cpu() -> bool:
    """Outside a batch, a call solves one problem at a time, which is slow on an accelerator.

    The caller decides instead by setting a default device, or by a transform such as `vmap`.
    """
    is_chosen = jax.default_device.value is not None
    return _has_accelerator_plugin() and not is_chosen and trace_state_clean() and has_cpu()


@functools.cache
def _has_accelerator_plugin() -> bool:
    """Asking JAX for its devices would start its backends, after which they cannot be set up."""
    return any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def own_settings(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run a public function with the settings that jaxest needs, whatever the caller's are."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        caller_has_64_bits = jax.enable_x64.value
        if caller_has_64_bits and within_call.get():
            return function(*args, **keywords)
        with needed_settings(), collecting_rarely():
            if caller_has_64_bits:
                return function(*args, **keywords)
            try:
                return _with_numpy_arrays(function(*args, **keywords))
            except jax.errors.JaxRuntimeError as error:
                if "Incorrect output dtype" in str(error):
                    raise InputError(_CALLBACK_IN_32_BITS) from error
                raise

    vars(call)["has_own_settings"] = True
    return call


def methods_with_own_settings(cls: _Class) -> _Class:
    """Apply `own_settings` to the constructor, public methods and properties that a class defines."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in ("__init__", "__getitem__"):
            continue
        if isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(own_settings(member.fget)))
        elif isinstance(member, functools.cached_property):
            member.func = own_settings(member.func)
        elif inspect.isfunction(member):
            setattr(cls, name, own_settings(member))
    return cls


def _with_numpy_arrays(result: _Returned) -> _Returned:
    """In 32-bit mode, JAX would round a 64-bit array of its own at the caller's first operation."""
    if isinstance(result, Tracer):
        raise InputError(_TRANSFORMED_IN_32_BITS)
    if isinstance(result, jax.Array):
        is_key = jnp.issubdtype(result.dtype, jax.dtypes.prng_key)
        return cast(_Returned, result if is_key else np.asarray(result))
    if isinstance(result, dict):  # As a pytree, it would come back with its keys sorted.
        children, rebuild = list(result.values()), lambda values: dict(zip(result, values))
    else:
        children, structure = jax.tree.flatten(result, is_leaf=lambda node: node is not result)
        rebuild = structure.unflatten
    converted = [child if child is result else _with_numpy_arrays(child) for child in children]
    unchanged = all(map(operator.is_, children, converted))
    return result if unchanged else cast(_Returned, rebuild(converted))
