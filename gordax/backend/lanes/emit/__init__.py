"""The back end: from a fused graph to functions in LLVM's language."""

from .entry_points import emit_module as emit_module
from .handler import HANDLER_NAME as HANDLER_NAME
from .llvm import Module as Module
