"""Steady and periodic states, R0, spectra, continuation and the verdict."""
