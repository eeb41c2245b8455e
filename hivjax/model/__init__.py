"""What a model is: compartments, parameters, coefficients, kernels, flows and pulses."""
