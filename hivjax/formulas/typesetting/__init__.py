"""Formulas as TeX, in the order and with the names that a paper would give them."""
