"""Trajectory optimisation by differential dynamic programming (DDP).

``descent.optimise`` is the entry. It improves a path of an ``integrator.Integrator``, which is a reduced
model in discrete time. Each iteration takes the path's derivatives (``expansion``, ``actuated_expansion``),
solves a quadratic program for its change (``interior_point``), and searches along that change. The last
backward pass leaves the ``local_models`` from which the solver makes its nodes.

A path has n steps, r states z and m controls u, and x stands for (z, u).
"""
