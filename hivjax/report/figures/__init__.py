"""The figures of `hj.plot`, by subject."""
