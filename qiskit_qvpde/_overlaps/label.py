"""What a circuit is for, in the words that a record shows."""

from __future__ import annotations

from typing import NamedTuple


class Label(NamedTuple):
    """Describes the rows of one test. It never changes what runs.

    Attributes:
        term: What they measure, such as `Re<d(u)|diag(u~)|u~>`.
        role: `"test"`, or `"calibration"` for rows whose values are known.
        is_flipped: Whether the control's outcome is inverted, as mitigation does to half the shots.
    """

    term: str = ""
    role: str = "test"
    is_flipped: bool = False


UNLABELLED, CALIBRATION = Label(), Label("damping factor", "calibration")
