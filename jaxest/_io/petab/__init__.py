"""SBML models, and PEtab problems in formats 1 and 2."""

from .verbs import read_petab, read_sbml, write_petab_parameters

__all__ = ["read_petab", "read_sbml", "write_petab_parameters"]
