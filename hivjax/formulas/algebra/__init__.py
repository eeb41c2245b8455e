"""The algebra. It imports SymPy and not JAX, since it runs in a process that is stopped at a time limit."""
