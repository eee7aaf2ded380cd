"""Switches: the places in a traced vector field at which it may jump.

Each switch is *held* on one side while the solver steps, so that the equations are smooth. The
solver then finds where the held side stops being true, and crosses there (discontinuity locking:
Park and Barton, ACM Trans. Model. Comput. Simul. 6, 1996).
"""
