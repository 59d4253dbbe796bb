"""The readout construction: fits on any ansatz, from circuits that read the data register too."""
