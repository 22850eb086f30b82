"""What compiled code needs of the process: LLVM, XLA's interface, C and Python."""
