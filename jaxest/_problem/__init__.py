"""Data, noise, scales and priors, reduced to one `Objective`."""
