"""Exact fits of matrix products, by sweeps over their tensors."""
