"""The verdict on a law: its runs on the user's own model, the criteria that they must meet, and the report.

Nothing here knows how the law was made, so a mistake of the solver cannot pass by being made twice. The law
is seen only as a ``guide.Guide``. A verdict has two stages.

1. ``verdict.Verifier.measure`` runs the law from each trial state, and returns a ``Measurement`` of each run.
   ``settling`` tells when a run may end, and ``descent`` searches for a cheaper one, which gives the gap.
   ``overshoot`` reads the limits, ``resolution`` tries finer steps, and ``foresight`` runs a law that has a
   delay or a preview.
2. ``criteria.report_of`` holds the measurements to fixed bounds, and returns a ``report.Report``. Each
   criterion is passed, failed or not measured. A controller is ``converged`` only if all have passed.

A measured gap is a lower bound, as the search finds only a local optimum. That is why a search that stops
short leaves its criterion not measured. ``estimator`` has the criteria for a law that reads sensors.
"""
