"""From the functions of a model to a `System` of SymPy expressions."""
