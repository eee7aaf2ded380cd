"""Saves and loads results. docs/file-formats.md specifies the files."""

from .archive import load
from .spreadsheet import write_csv

__all__ = ["load", "write_csv"]
