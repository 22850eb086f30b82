"""How a solve is compiled: by gordax's own generator on CPU, and by XLA elsewhere."""

from .forms import SMALL_TRIAL as SMALL_TRIAL
from .forms import concatenated as concatenated
from .forms import contracted as contracted
from .forms import first_success as first_success
from .forms import inner_products as inner_products
from .forms import inverse_factor as inverse_factor
from .forms import least_eigenvalue as least_eigenvalue
from .forms import repeat as repeat
from .host import on_host as on_host
from .staged import staged_call as staged_call
from .stragglers import compacting_while_loop as compacting_while_loop
from .switch import is_enabled as is_enabled
from .switch import may_call_routines as may_call_routines
