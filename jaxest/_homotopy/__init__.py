"""`solve_all`: every parameter set of a map that fits its data (after Berman et al.).

The stages, in order:

1. `groups` gathers the problems that differ only in their numbers. Each is a lane (see `lanes`).
2. `tracing` and `equations` turn the model and the data into scalar `expressions`.
3. `square` picks a square system and splits it into blocks, which `assembly` solves in turn.
4. For one block, `blocks` simplifies the equations (`rewriting`), splits the bounds (`boxes`),
   writes `polynomials` for each box (`expansion`), finds all their roots (`continuation`), and
   refines and verifies the real ones (`polish`).
"""

from .solve import solve_all

__all__ = ["solve_all"]
