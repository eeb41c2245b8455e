"""The best split of a budget among programmes."""
