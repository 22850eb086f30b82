"""The matrices that a problem may hold, and the few things done with them."""

from .operations import Matrix as Matrix
from .operations import diagonal as diagonal
from .operations import half_of as half_of
from .operations import map_entries as map_entries
from .operations import product as product
from .operations import rescale as rescale
from .operations import row_range as row_range
from .operations import stacked as stacked
from .operations import symmetric_part as symmetric_part
from .operations import take_rows as take_rows
from .operations import to_dense as to_dense
from .operations import transposed_product as transposed_product
from .segments import Segments as Segments
from .segments import take as take
from .stored import NegatedIdentity as NegatedIdentity
from .stored import Stored as Stored
from .stored import accept as accept
from .stored import store as store
from .stored import to_triplets as to_triplets
from .stored import with_diagonal as with_diagonal
from .triplets import Pattern as Pattern
from .triplets import Triplets as Triplets
from .triplets import Widened as Widened
from .triplets import packed as packed
