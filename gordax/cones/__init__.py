"""Cones: a file for each, holding its barrier and any faster closed forms."""

from .base import Cone as Cone
from .dual import Dual as Dual
from .exponential import Exponential as Exponential
from .nonnegative import Nonnegative as Nonnegative
from .power import Power as Power
from .psd import PSD as PSD
from .second_order import SecondOrder as SecondOrder
from .triangle import smat as smat
from .triangle import svec as svec

__all__ = [
    "PSD",
    "Cone",
    "Dual",
    "Exponential",
    "Nonnegative",
    "Power",
    "SecondOrder",
    "smat",
    "svec",
]
