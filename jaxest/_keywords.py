"""Keeps the former names of keyword arguments working."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def renamed(
    **former: str,
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """Accept each former keyword in place of the present one, as in `@renamed(ts="times")`."""

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        @functools.wraps(function)
        def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
            for old in former.keys() & keywords.keys():
                if former[old] in keywords:
                    raise TypeError(
                        f"{function.__name__}() got both {former[old]!r} and its former name {old!r}."
                    )
                keywords[former[old]] = keywords.pop(old)
            return function(*args, **keywords)

        vars(call)["former_keywords"] = former
        return call

    return decorate
