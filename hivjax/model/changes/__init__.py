"""A change to a model: to a parameter from some time on, and to what is declared."""
