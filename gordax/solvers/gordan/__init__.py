"""The methods of Nesterov (2026), which come from Gordan's theorem of the alternative."""

from .methods import GordanNewton, GordanPath
