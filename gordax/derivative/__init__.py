"""The implicit function theorem: the rule, its conditions, and the active set."""

from .central import central_conditions
from .checkpoint import Checkpoint
from .implicit import Conditions, implicit_outcome
