"""Reads tables as people save them.

A source (`text`, `workbook`, `frames`) gives rows of cells, and `locate` finds the table among
them. `summaries` takes out its totals and means, `numbers` and `times` parse its columns, `long`
reshapes it, and `measurements` makes `Data`.
"""

from .read import read_data

__all__ = ["read_data"]
