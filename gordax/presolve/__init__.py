"""The one form that solvers see: its layout, fixed variables, scaling and sizes."""
