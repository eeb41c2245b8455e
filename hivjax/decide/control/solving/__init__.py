"""Finding the best schedules. Start reading at `optima.py`."""
