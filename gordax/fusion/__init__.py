"""On CPU, compile a solve as a few large kernels in place of hundreds of small ones."""

from .forms import concatenated as concatenated
from .forms import contracted as contracted
from .forms import in_turn_or_together as in_turn_or_together
from .forms import inner_products as inner_products
from .forms import inverse_factor as inverse_factor
from .forms import repeat as repeat
from .stragglers import sparing_loop as sparing_loop
from .switch import MULTIPLICATIONS as MULTIPLICATIONS
from .switch import fused as fused
from .switch import is_enabled as is_enabled
