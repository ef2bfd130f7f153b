"""The time scheme and its derivatives as compiled kernels, for systems that have programs."""
