"""Adapts griffe, which reads the docstrings for the reference, to the way jaxest is written."""

import importlib
import inspect
import re

import equinox
import griffe


class Conventions(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **context) -> None:
        """Show an `Example:` as code, which griffe does only under the heading `Examples:`."""
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^Example:$", "Examples:", obj.docstring.value, flags=re.M
            )

    def on_function_instance(self, *, func: griffe.Function, **context) -> None:
        """Show the value of a default that the source gives as a private constant."""
        for parameter in func.parameters:
            if re.fullmatch(r"_[A-Z_]+", str(parameter.default)):
                module = importlib.import_module(func.module.path)
                parameter.default = repr(getattr(module, str(parameter.default), parameter.default))

    def on_class_members(self, *, cls: griffe.Class, **context) -> None:
        """Add the constructor that equinox makes from a class's fields, which is not in the source."""
        takes_arguments = cls.docstring and "\nArgs:\n" in cls.docstring.value
        if not takes_arguments or "__init__" in cls.members or not cls.parent.is_module:
            return
        real = getattr(importlib.import_module(cls.module.path), cls.name)
        if not issubclass(real, equinox.Module):
            return
        parameters = [griffe.Parameter("self")]
        for name, parameter in inspect.signature(real).parameters.items():
            parameters.append(
                griffe.Parameter(
                    name,
                    annotation=getattr(cls.members.get(name), "annotation", None),
                    kind=griffe.ParameterKind[parameter.kind.name.lower()],
                    default=None
                    if parameter.default is parameter.empty
                    else repr(parameter.default),
                )
            )
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)
