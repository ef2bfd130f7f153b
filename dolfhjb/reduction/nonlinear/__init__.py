"""Reduce nonlinear terms: exactly as tensors, or by hyper-reduction."""
