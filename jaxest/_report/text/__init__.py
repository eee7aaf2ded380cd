"""The report of each result: a generator of blocks under `@report_of(Class)`, in any module here.

All but the commonest are imported when one is first asked for, since they import their verbs.
"""

from typing import Literal

from ..._result import Result, render
from .. import import_modules_of
from . import fit, simulation  # noqa: F401


@render.register(Result)
def _import_and_render(result: Result, style: Literal["text", "html"]) -> str:
    import_modules_of(__name__)
    report = render.dispatch(type(result))
    if report is _import_and_render:
        raise NotImplementedError(f"{type(result).__name__} has no report.")
    return report(result, style)
