"""The inner loops, in C99. Python calls them through ``library``, and ``export_c`` copies the same files.

Each header holds one job, with its definitions. ``common.h`` states the conventions.
"""
