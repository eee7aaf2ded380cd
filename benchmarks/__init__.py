"""jaxest measured beside other tools. Run `python -m benchmarks --help` from a clone."""
