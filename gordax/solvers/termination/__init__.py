"""Termination criteria. A method proposes points, and these say what a point proves."""

from .backward import Accuracy, Criteria
from .centrality import is_centred
from .forward import (
    ForwardError,
    barrier_error,
    edge_error,
    forward_error,
    hidden_error,
    newton_step,
)
from .monitor import Findings, Monitor, Standing, Watchdog, is_spent
from .proofs import Proofs, proofs
