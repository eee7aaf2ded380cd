"""Reads PEtab problems with SBML models."""
