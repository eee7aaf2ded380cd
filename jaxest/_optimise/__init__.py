"""Minimisers of a function in a box. Nothing here knows of models.

Each `Optimiser` takes one step at a time, so that the batch runner can drive many starts.
"""
