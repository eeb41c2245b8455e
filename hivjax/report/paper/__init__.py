"""A model as the LaTeX of a paper, and its equations as a figure."""
