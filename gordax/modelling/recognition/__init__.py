"""Find the atoms in a jaxpr.

JAX takes a function such as `norm` apart into primitives, and differently in each version. So
most rules look at structure: the root of a sum of squares is a norm, however it was written.
Only what breaks the rules of composition on the way, as `optax.huber_loss` does, is matched
as a whole.
"""

from .reader import Reader as Reader
