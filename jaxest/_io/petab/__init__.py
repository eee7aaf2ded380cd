"""PEtab problems with SBML models."""

from .verbs import read_petab, write_petab_parameters

__all__ = ["read_petab", "write_petab_parameters"]
