"""A result's distance from the true solution, from exact runs at other resolutions."""
