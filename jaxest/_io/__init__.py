"""Files: tables of data, PEtab problems with SBML models, and stored results."""
