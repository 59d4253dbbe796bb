"""Tensor trains: functions on 2ⁿ points, held as n small tensors."""
