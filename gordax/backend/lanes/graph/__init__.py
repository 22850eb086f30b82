"""The compiler's intermediate representation: operations on strided views of buffers."""
