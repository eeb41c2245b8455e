"""Finding the comparisons in a model's traced program, holding them still within a step, and locating their turns."""
