"""Models in discrete time: the time schemes, one held step, the closed loop and its adjoint."""
