"""Likelihoods, fitting, uncertainty and optimal control."""
