"""Notice that a model has changed since it was built or solved."""
