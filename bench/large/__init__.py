"""One large problem at a time, beside Clarabel and other solvers."""
