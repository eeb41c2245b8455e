"""Steady states, R0 and the characteristic equation. Like `algebra`, it imports SymPy and not JAX."""
