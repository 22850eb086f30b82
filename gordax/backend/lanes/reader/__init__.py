"""The front end: from a jaxpr to a graph, by a rule for each primitive."""

from .equations import read_program as read_program
