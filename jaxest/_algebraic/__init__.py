"""Every parameter set of a discrete-time model that fits, by polynomial root finding."""
