"""The back end: from a fused graph to functions in LLVM's language."""
