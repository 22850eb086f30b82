"""A graph as functions in LLVM's language."""
