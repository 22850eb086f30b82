"""Reading and writing MPS, QPS, SDPA and CBF files."""

from . import limits as limits
from .errors import FormatError as FormatError
from .files import read as read
from .files import write as write
