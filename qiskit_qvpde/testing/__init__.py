"""Rehearse a run on IonQ with no key, no network and no bill."""

from ._noise import trapped_ion_noise
from ._stand_in import IonQStandIn

__all__ = ["IonQStandIn", "trapped_ion_noise"]
