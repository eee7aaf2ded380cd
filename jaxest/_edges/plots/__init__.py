"""The plot of each result. Importing this package registers them."""
