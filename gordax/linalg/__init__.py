"""Matrices and factorisations, which know nothing of optimisation."""
