"""The verdict on a law: its runs on the user's own model, the criteria that they must meet, and the report.

Nothing here knows how the law was made, so a mistake of the solver cannot pass by being made twice.
"""
