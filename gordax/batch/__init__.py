"""`solve_batch`: `vmap(solve)` in chunks, on every device."""

from .solve import solve_batch
