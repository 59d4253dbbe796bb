"""Fits measured by Hadamard tests, in the paper's construction or the folded one."""
