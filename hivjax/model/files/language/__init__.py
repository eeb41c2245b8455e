"""The expressions of a model file: parsing, binding, computing and printing them."""
