"""Expand a jaxpr as a polynomial in its inputs, with sparse coefficients.

Each value of the jaxpr becomes a `Term`: a constant, and a sparse matrix with a row for each
of its entries. The first columns are the variables. An operation that is not affine adds
columns of its own, which stand for its results, so later operations need not know of it. They
are products of two terms, the values of an atom, or opaque.

A state of a rollout, or the residual in a square, gets columns too, with a `Definition`.

The places of the coefficients are NumPy arrays, and their values may be traced.
"""

from .coefficients import Coefficients as Coefficients
from .columns import Columns as Columns
from .columns import Definition as Definition
from .columns import Kind as Kind
from .columns import Operation as Operation
from .interpreter import Interpreter as Interpreter
from .terms import Term as Term
