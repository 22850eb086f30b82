"""A problem that is stated as a JAX function: `minimize`, `formulate`, and constraints."""

from .constraints import at_most as at_most
from .constraints import between as between
from .constraints import equal as equal
from .constraints import inside as inside
from .constraints import psd as psd
from .formulation import formulate as formulate
from .result import Result as Result
from .result import minimize as minimize
