"""Make a controller from a model, by solving its Hamilton-Jacobi-Bellman equation.

``solve.solve`` checks its arguments into a ``request.SolveRequest``. ``Controller._solved`` then runs the
method's solver, writes the checkpoints, and wraps the best law that the solver has found.

``quadratic/``
    The default method. Its package docstring has the algorithm and the terms that it uses.
``paper/``
    The paper's value iteration on a scattered grid.
``estimation/``
    The Kalman filter that lets a controller work from sensors.
``tuning``, ``budget``
    The default method's thresholds, and the effort that it spends on a model of a given size.
``controller``, ``known``
    What the user calls, and the checks of a call's past controls and previews.
``feedback``, ``planner``, ``baselines``, ``regulator``
    What the verdict is given: the law, its reduced model, and the simple laws to compare it with.
``archive``, ``record``, ``fingerprint``, ``migrations``
    The controller file.

Throughout, y is a state of the full model, z its r coordinates in the reduced basis, and u the m controls.
``decay`` is the discount factor of one step. A *collective* function must be called on all MPI ranks, and a
*local* one does not communicate.
"""
