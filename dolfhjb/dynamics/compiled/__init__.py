"""Programs: the traced terms of a small system, in a form that compiled code can run."""
