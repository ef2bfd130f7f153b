"""What a finished controller needs. NumPy and the kernels alone."""
