"""Hadamard tests as data: what a cost asks for and a device measures."""
