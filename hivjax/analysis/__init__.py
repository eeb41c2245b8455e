"""Thresholds, equilibria, spectra and sensitivities, for any model, from its flows."""
