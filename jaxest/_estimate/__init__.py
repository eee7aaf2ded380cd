"""One bounded trust-region loop under all the fitting methods."""
