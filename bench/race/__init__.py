"""gordax against the other differentiable solvers: `python -m bench.race`."""
