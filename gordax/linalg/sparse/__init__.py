"""A sparse `LDLᵀ` in machine code, for CPUs: its ordering, its tables and its routines."""

from .analysis import Analysis as Analysis
from .analysis import analysis_of as analysis_of
from .solver import SparseLDL as SparseLDL
