"""What a run has estimated of its own error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

ERROR_SOURCES = ("ansatz", "shots", "optimizer", "device")
NO_ESTIMATE = "This result has no error estimate, since an earlier release began its run"


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Each field's estimated relative error at each time.

    Attributes:
        tables: For each field, a row a time: the whole error, and then each of the `ERROR_SOURCES`.
        has_raw_noise: Whether the device may have had gate noise, which was not mitigated.
    """

    tables: Mapping[str, np.ndarray]
    has_raw_noise: bool = False


def estimate_text(accuracy: Accuracy | None, field: str) -> str:
    """Give a field's last error and its largest share, in a few words."""
    if accuracy is None or not len(accuracy.tables[field]):
        return "none"
    whole, *shares = accuracy.tables[field][-1]
    largest = ERROR_SOURCES[int(np.argmax(shares))]
    if accuracy.has_raw_noise and largest == "device":
        largest = "device's unmitigated gate noise"
    return f"{percent(whole)}, mostly from the {largest}" if whole > 1e-10 else percent(whole)


def percent(share: float) -> str:
    """Write a share to two digits."""
    return f"{float(f'{100 * share:.2g}'):g} %"
