"""The sections of a paper, each as a list of paragraphs of LaTeX. Their figures and tables go into the report."""
