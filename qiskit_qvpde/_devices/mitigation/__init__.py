"""Damping factors, measured and divided out."""
