"""Programmes that spending buys, and what a model declares of costs and health."""
