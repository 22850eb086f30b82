"""Termination criteria. A method proposes points, and these say what a point proves."""

from .backward import Accuracy as Accuracy
from .backward import Criteria as Criteria
from .centrality import is_centred as is_centred
from .forward import ForwardError as ForwardError
from .forward import barrier_error as barrier_error
from .forward import forward_error as forward_error
from .forward import newton_step as newton_step
from .monitor import Findings as Findings
from .monitor import Monitor as Monitor
from .stalls import Watchdog as Watchdog
from .stalls import is_spent as is_spent
