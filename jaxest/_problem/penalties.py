"""Prior knowledge that is added to the objective."""

from typing import Any

from .parts import Parts

__all__: list[str] = []


def apply(penalties: Any, parts: Parts) -> Parts:
    if penalties:
        raise NotImplementedError
    return parts
