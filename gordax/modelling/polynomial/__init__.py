"""Expand a jaxpr as a polynomial in its inputs, with sparse coefficients.

Each value of the jaxpr becomes a `Term`: its value where the variables are zero, and a
sparse matrix with a row for each of its entries. The first columns are the variables. An
operation that is not affine adds columns of its own, which stand for its results, so later
operations need not know of it. A constraint is affine if it has no entry in those columns.
A cost is quadratic if all that it has there are products of two affine terms.

A state of a rollout, or the residual in a square, gets columns too, with a `Definition`.

The places of the coefficients are NumPy arrays, and their values may be traced.
"""

from .coefficients import Coefficients as Coefficients
from .interpreter import Interpreter as Interpreter
from .terms import Columns as Columns
from .terms import Definition as Definition
from .terms import Nonlinear as Nonlinear
from .terms import Term as Term
