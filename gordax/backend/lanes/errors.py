"""Why the compiler may refuse a program."""


class Unsupported(Exception):
    """The program has something that the generator cannot compile, so XLA must run it."""


class InvalidGraph(Exception):
    """A stage of the compiler has broken a rule of the graph. That is a bug in gordax."""
