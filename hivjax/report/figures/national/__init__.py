"""Figures of a country's epidemic: over time, and by age and sex."""
