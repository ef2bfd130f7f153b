"""The rounds, which improve the law on the reduced model. Begin reading at ``growth``.

In a round, ``coverage`` screens fresh states and optimises from the most suspect. It uses the runs of
``closed_loops``, and ``branches`` to find better local optima. ``lengthening`` then tries longer predictions,
and ``pruning`` joins the new nodes to the grid.
"""
