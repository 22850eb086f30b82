"""The matrices that a problem may hold, and the few things done with them."""

from .operations import (
    diagonal,
    half_of,
    map_entries,
    product,
    rescale,
    row_range,
    stacked,
    stored_entries,
    symmetric_part,
    take_rows,
    to_dense,
    transposed_product,
)
from .segments import Segments, take
from .stored import (
    DenseLike,
    MatrixLike,
    NegatedIdentity,
    Stored,
    accept,
    store,
    to_triplets,
    with_diagonal,
)
from .triplets import Matrix, Pattern, Plain, Triplets, Widened, packed
