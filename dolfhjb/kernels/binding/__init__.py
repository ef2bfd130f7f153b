"""Turns the headers of the kernels into a Python extension. It needs the standard library alone."""
