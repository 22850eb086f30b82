"""A jaxpr as operations on strided views. Nothing here knows of LLVM."""
