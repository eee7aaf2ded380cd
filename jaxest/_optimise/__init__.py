"""The trust region and its kin. Nothing here knows of models."""
