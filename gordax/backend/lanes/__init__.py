"""A compiler from a jaxpr to CPU code, in which each scalar is a vector of members.

`compiler.py` shows its stages. It knows nothing of optimisation.
"""
