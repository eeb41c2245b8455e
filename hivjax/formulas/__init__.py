"""A model as formulas: traced, solved with SymPy, checked against the numerical results, and typeset."""
