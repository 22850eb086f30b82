"""The termination test. A method proposes points, and one `Monitor` says what they prove."""

from .backward import Accuracy, accuracy_of
from .centrality import is_centred
from .forward import ForwardError, forward_error, hidden_error, newton_step
from .hessian import barrier_error, edge_error
from .monitor import Monitor, Observation, Report
from .phases import Phase, Transition, program_of
from .watchdog import Watchdog
