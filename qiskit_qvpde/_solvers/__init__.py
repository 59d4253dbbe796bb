"""What drives the fits: the time loop, the classical reference and resource estimates."""
