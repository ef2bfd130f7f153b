"""Output feedback: the design of an estimator, and the law that runs it before a controller.

``design`` makes an extended Kalman filter on a basis of its own, once ``detectability`` has accepted the
sensors. ``maps`` turns its model into arrays, and ``augmentation`` adds states for offsets and slow sensors.
``law`` runs the filter, ``alarms`` words its warnings, and ``archive`` saves it. ``placement`` proposes
sensors. The entry point is ``output_feedback``, in ``evaluation/``.
"""
