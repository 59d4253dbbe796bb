"""Equations and a scheme to fits, and fits to terms. Plain data; nothing here knows Qiskit."""
