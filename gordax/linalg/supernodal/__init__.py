"""A sparse `LDLᵀ` in plain JAX: levels on the host, and dense batches on the device."""

from .levels import levels_of
from .plan import plan_of
from .solver import SupernodalLDL
