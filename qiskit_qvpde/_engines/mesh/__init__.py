"""Exact fits, by arithmetic on the points of a mesh."""
