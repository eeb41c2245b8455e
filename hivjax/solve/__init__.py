"""The solver: time grid, delay buffer, stepper, age transport, and batching over cores and devices."""
