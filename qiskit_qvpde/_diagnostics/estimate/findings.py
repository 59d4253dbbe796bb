"""Each field's estimated error, set against what decides whether it is worth a warning."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ..._engines.workspace import Workspace
from ..._problem.problem import statement_of
from ..fit_warnings import Finding
from .gauge import Gauge, with_noise
from .sources import SHOTS

# A definition is judged by its own fit alone, which may miss this many times the tolerance. It is
# often a derivative, whose error is rough and matters only by what it feeds into the fields.
INTERMEDIATE_SLACK = 5


def findings(
    run: Workspace,
    gauges: Mapping[str, Gauge],
    own: Mapping[str, np.ndarray],
    done: float,
    when: str,
) -> Iterator[Finding]:
    """Yield each field's error once a share of the run is `done`, given each one's `own` fit's."""
    definitions = {e.field for e in statement_of(run.problem).equations if e.kind == "definition"}
    # A field that holds nothing but rounding errors counts against the others.
    least = 1e-8 * max(gauge.peak for gauge in gauges.values()) or 1.0
    for field, gauge in gauges.items():
        if field in definitions and field in own:
            sizes = own[field] / max(gauge.heading(done), least)
            shares, bias = with_noise(sizes[:-1], sizes[-1]), float(sizes[SHOTS])
            error = float(np.linalg.norm(shares))
            yield Finding(field, run.models[field], when, error, shares, bias, INTERMEDIATE_SLACK)
        elif field not in definitions and done:
            scale = max(gauge.variation(done), least)
            yield Finding(
                field,
                run.models[field],
                when,
                gauge.error / scale,
                np.array(gauge.shares) / scale,
                gauge.bias / scale,
                done=done,
                measure="its variation" if scale < gauge.norm else "its norm",
            )
