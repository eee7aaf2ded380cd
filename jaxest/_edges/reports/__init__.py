"""The report of each result. Importing this package registers them."""
