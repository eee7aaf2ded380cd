"""Files, PEtab, reports, plots and the command line."""
