"""The plot of each result: a function under `@draw.register(Class)`, in any module here.

Those modules, and matplotlib with them, are imported when the first plot is asked for.
"""

from typing import TYPE_CHECKING

from ..._result import Result, draw
from .. import import_modules_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@draw.register(Result)
def _import_and_draw(result: Result, *args: object, **options: object) -> "Figure":
    import_modules_of(__name__)
    plot = draw.dispatch(type(result))
    if plot is _import_and_draw:
        raise NotImplementedError(f"{type(result).__name__} has no plot.")
    return plot(result, *args, **options)
