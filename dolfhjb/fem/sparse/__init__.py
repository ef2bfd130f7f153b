"""Sparse matrices and their solvers, split over the ranks."""
