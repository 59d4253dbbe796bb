"""Minimizers of a cost function, which know nothing of PDEs."""
