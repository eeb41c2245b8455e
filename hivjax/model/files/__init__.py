"""Model files: the expression language, the reader and the writer."""
