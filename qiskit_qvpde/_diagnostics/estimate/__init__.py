"""A run's own estimate of its error: what each fit leaves, carried by the linearized steps."""
