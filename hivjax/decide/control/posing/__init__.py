"""From the arguments of `optimal_control` to a model that carries the schedules and the objective."""
