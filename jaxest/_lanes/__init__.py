"""Runs one JAX program for many inputs side by side, in one flat loop. It knows nothing of models.

`blocks.py` cuts the traced program into basic blocks, `schedule.py` chooses which block the lanes
run next, and `evaluate.py` runs a block with the lanes as the last axis of every array.
"""
