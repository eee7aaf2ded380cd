"""What a user sees of a result: its report, its plot, and the command line."""

import importlib
import pkgutil


def import_modules_of(package: str) -> None:
    """Import every module of a package, so that each registers its reports or plots."""
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
