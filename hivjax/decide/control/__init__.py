"""Optimal control. Start reading at `optimal.py`."""
