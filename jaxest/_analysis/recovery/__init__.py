"""Simulation studies of how well a fit recovers known values."""
