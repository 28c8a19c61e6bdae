"""Sampling, moments, robust averages and graph harmonics, in NumPy and SciPy alone."""
