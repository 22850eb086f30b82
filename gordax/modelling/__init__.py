"""From a JAX function to a `Problem`, and from its solution to a `Result`."""
