"""pandas objects, taken apart into arrays and plain values, and put together again."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_INTEGERS = [f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)]
_NULLABLE = {"str", "string", "boolean", "Float32", "Float64", *_INTEGERS}


def pandas_parts(value: object) -> tuple[str, Mapping[str, object]] | None:
    """The type name and parts of a pandas object, or None if it cannot be stored."""
    import pandas as pd

    if value is pd.NA:
        return "na", {}
    if isinstance(value, pd.DataFrame):
        values = [_values(value.iloc[:, index]) for index in range(value.shape[1])]
        parts = {"index": value.index, "columns": value.columns, "values": values}
        return "frame", parts | {"attrs": dict(value.attrs)}
    if isinstance(value, pd.Series):
        return "series", {"index": value.index, "name": value.name, "values": _values(value)}
    if isinstance(value, pd.RangeIndex):
        bounds = {"start": value.start, "stop": value.stop, "step": value.step}
        return "range_index", bounds | {"name": value.name}
    if isinstance(value, pd.MultiIndex):
        parts = {"levels": list(value.levels), "codes": list(value.codes)}
        return "multi_index", parts | {"names": list(value.names)}
    if isinstance(value, pd.Index):
        return "index", {"name": value.name, "values": _values(value)}
    if isinstance(value, pd.Categorical):
        parts = {"categories": value.categories, "codes": value.codes}
        return "categorical", parts | {"ordered": bool(value.ordered)}
    extension = isinstance(value, pd.api.extensions.ExtensionArray)
    if extension and str(value.dtype) in _NULLABLE:
        items = np.where(value.isna(), np.array(None), value.to_numpy(dtype=object)).tolist()
        return "nullable", {"dtype": str(value.dtype), "items": items}
    return None


def pandas_builders() -> dict[str, Callable[..., object]]:
    """For each type name, the function that makes a pandas object from its parts."""
    import pandas as pd

    # Each dtype is stated, or pandas would infer another from the objects.
    def series(values, index=None, name=None) -> pd.Series:
        return pd.Series(values, index=index, name=name, dtype=values.dtype)

    def frame(index: pd.Index, columns: pd.Index, values, attrs) -> pd.DataFrame:
        built = pd.DataFrame(dict(enumerate(map(series, values))), index=range(len(index)))
        built.index, built.columns, built.attrs = index, columns, attrs
        return built

    def nullable(dtype: str, items: list[object]) -> object:
        if dtype not in _NULLABLE:
            raise ValueError(f"unknown dtype {dtype!r}")
        if dtype == "str" and pd.__version__.startswith("2."):  # Text had no dtype of its own.
            return np.array(items, dtype=object)
        return pd.Series(items, dtype=dtype).array

    return {
        "na": lambda: pd.NA,
        "frame": frame,
        "series": series,
        "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
        "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
        "index": lambda name, values: pd.Index(
            values, dtype=values.dtype, name=name, tupleize_cols=False
        ),
        "categorical": lambda categories, codes, ordered: pd.Categorical.from_codes(
            codes, categories, ordered
        ),
        "nullable": nullable,
    }


def _values(column: "pd.Series | pd.Index") -> object:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
