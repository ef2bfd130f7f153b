"""The default method: nodes on optimal trajectories, each with a local quadratic model of the value.

The value function V(z) is the least cost from the state z on. Optimising one path by DDP gives V, its
gradient and its Hessian at every step of that path. The method keeps these as *nodes* and blends them by
Shepard's weights. The *law* takes the control that minimises the cost of a few predicted steps plus that
blend. Nodes are added only where the law is measured to be poor, so their number follows the states that
occur and not the dimension.

``solver.QuadraticSolver`` does the following.

1. Reduce the model, from a few short runs (``enrichment``).
2. Optimise a path from each start (``nominal``). Lengthen the paths (``length_search``) and let the full
   model follow them (``followed_paths``), until neither their length nor the basis changes. Their nodes are
   the first grid (``initial_grid``).
3. Take rounds on the reduced model (``rounds/``). Each draws fresh states (``sampling``), measures the law's
   gaps from them, and closes those by a longer prediction or by more nodes.
4. Put the law to the full model (``full_trials``), where ``dolfhjb.verification`` gives the verdict.
5. Stop if the aim is met. Otherwise change what is to blame (``remedies``) and go back to 3. If nothing is
   left to change, tell the user what may help (``advice``).

The stages are functions of one ``workspace.Workspace``. It holds the ``solution.Solution`` so far, and the
``state.SolverState`` with what has been measured of it.

Terms
-----
given start, fresh state
    One of the user's starts, and a random state between or around their optimal paths.
gap
    The share by which the law's closed loop costs more than the best run from the same state.
mismatch
    The share by which the closed loop's cost differs from the value that the law states.
screening
    Running the law from many fresh states on the reduced model, to find the few that are worth optimising.
aim
    On the full model, gaps and mismatches within ``tuning.WORST_GAP_AIMED_AT`` tolerances, and no needless
    overshoot. A law may pass its verdict and miss the aim, or meet the aim and fail another criterion.
span, lookahead
    A path leaves nodes on its first ``span`` steps. The rest only keep its end from distorting those.
row, breach
    One inequality c(y, u, t) <= 0 of a limit, and a measure of how far a run violates the rows.
check, excess, overshoot
    A row at one time within a step, its value c there, and a limit's worst excess over its tolerance.
    ``Verdict.excess`` is something else: the law's worst error, as a multiple of the aim.
contact
    The step after which no optimal path from the starts newly meets a limit.
"""
