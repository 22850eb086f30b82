"""The `gordax` command."""

from .command import main as main
