"""A file by age and sex: its projection, how far that is from its own results, and a fit to its data."""
