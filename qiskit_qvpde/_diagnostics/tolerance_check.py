"""What a tolerance is relative to, and the warning that a run's fits have not met it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .._engines.workspace import Workspace
from .._errors import FitWarning, NoiseWarning, warn
from .._results.accuracy import ERROR_SOURCES
from .._results.log import RunLog
from .._results.solution import history_of
from .._states.ansatz_advice import outgrown
from .check import Check

# A field's trend is read from the last two stretches of this fraction of the span.
_LATELY = 0.1
# A field has decayed away below this fraction of its peak, or once rounding errors of this
# fraction of the largest field would fill the tolerance.
_GONE, _ROUNDING = 1e-6, 1e-13
# An estimate is only a typical size, so it must exceed the tolerance by this factor.
_SLACK = 2
_LEVELS_READ = 32


def least_size(peak: float, largest: float, tolerance: float) -> float:
    """Return the norm below which a field counts as gone, and its error as absolute.

    Args:
        peak: The largest norm that it has had.
        largest: The largest of any field, whose rounding errors it shares.
        tolerance: The relative error that is wanted.
    """
    return max(_GONE * peak, min(_ROUNDING / tolerance, 1) * max(peak, largest))


def final_sizes(
    times: Sequence[float] | np.ndarray, norms: Sequence[Mapping[str, float]], tolerance: float
) -> dict[str, float]:
    """Return what each field's last error is relative to, given its norm at some times.

    That is its last norm, unless a steady decay would have left more. A field that passes through
    zero just then, as a standing wave does, has no relative error to speak of.
    """
    done = (np.asarray(times) - times[0]) / (times[-1] - times[0] or 1)
    peaks = {field: max(each[field] for each in norms) for field in norms[-1]}
    sizes = {}
    for field, peak in peaks.items():
        least = least_size(peak, max(peaks.values()), tolerance)
        logs = np.log([max(each[field], least, 1e-300) for each in norms])
        late, earlier = (
            np.interp(np.linspace(1 - k * _LATELY, 1, _LEVELS_READ), done, logs).max()
            for k in (1, 2)
        )
        sizes[field] = float(np.exp(max(logs[-1], 2 * late - earlier)))
    return sizes


class ToleranceCheck(Check):
    """Warns if the error estimate at the last time is well over the run's `tolerance`.

    A rehearsal sizes the steps, and an ansatz that is left to it. It cannot lessen what the user's
    own ansatz, the optimizer or the shots add.
    """

    def __init__(self, workspace: Workspace, log: RunLog) -> None:
        self._workspace, self._log = workspace, log

    def finish(self) -> None:
        """Judge the field that is furthest off, unless it is past `fit_tolerance` too."""
        workspace, log = self._workspace, self._log
        tolerance, count = workspace.settings.tolerance, len(log.times)
        if tolerance is None or (accuracy := log.accuracy(slice(count))) is None:
            return
        rows = {field: accuracy.tables[field][-1] for field in workspace.plan.fields}
        if not _SLACK * tolerance < max(row[0] for row in rows.values()):
            return
        if count > 1:
            history = history_of(log.evolution())
            levels = np.unique(np.linspace(0, count - 1, _LEVELS_READ).astype(int)).tolist()
            norms = [{field: history.state(field, k).norm for field in rows} for k in levels]
            sizes = final_sizes(history.times[levels], norms, tolerance)
            rows = {f: row * norms[-1][f] / (sizes[f] or 1) for f, row in rows.items()}
        field = max(rows, key=lambda name: rows[name][0])
        error, *shares = rows[field]
        if not _SLACK * tolerance < error <= _SLACK * workspace.settings.fit_tolerance:
            return
        source, excess = ERROR_SOURCES[int(np.argmax(shares))], error / tolerance
        shots = "total_shots" if workspace.settings.total_shots else "shots"
        causes = {
            "ansatz": outgrown(workspace.models[field], excess),
            "shots": f"sampling noise. Take about {excess**2:,.0f} times the {shots}",
            "optimizer": "fits that stop short. Allow the optimizer more, or leave it out",
            "device": "the device's gate noise. Take a smaller ansatz, for shallower circuits",
        }
        warn(
            f"tolerance={tolerance:g} is not met: the fits leave {field} about {error:.2g} off. "
            f"The cause is {'that ' * (source == 'ansatz')}{causes[source]}.",
            NoiseWarning if source in ("shots", "device") else FitWarning,
        )
