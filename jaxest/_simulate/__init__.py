"""A model's outputs and their sensitivities at given times."""
