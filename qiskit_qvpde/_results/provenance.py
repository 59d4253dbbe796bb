"""How a result was obtained: its run's settings, and the damping factors that it divided by."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._compiler.schemes import Tableau, tableau_of
from .._engines.workspace import Workspace
from .._problem.problem import statement_of

_OF_TIME = ("num_timesteps", "times", "scheme", "joint_weight")
# What a result's display gives, where it is set.
_SHOWN = (
    *("scheme", "tolerance", "construction", "backend", "sampler", "estimator"),
    *("shots", "total_shots", "seed"),
)


@dataclass(frozen=True)
class Provenance:
    """Plain data, as `PDEResult` documents it. Files of earlier releases hold none."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    damping_factors: Sequence[Mapping[str, Any]] = ()

    @property
    def scheme(self) -> Tableau | None:
        """The run's scheme, if it is known."""
        scheme = self.settings.get("scheme")
        return Tableau(**scheme) if isinstance(scheme, dict) else scheme and tableau_of(scheme)

    def __str__(self) -> str:
        shown = {name: self.settings.get(name) for name in _SHOWN}
        if isinstance(shown["scheme"], dict):
            shown["scheme"] = f"a Tableau of order {shown['scheme']['order']}"
        words = [f"{name}={value}" for name, value in shown.items() if value is not None]
        if factors := [each["factor"] for each in self.damping_factors]:
            ends = dict.fromkeys(f"{factor:.3f}" for factor in (min(factors), max(factors)))
            words.append(f"damping factors {' to '.join(ends)}")
        return ", ".join(words)


UNKNOWN = Provenance()


def provenance_of(workspace: Workspace) -> Provenance:
    """Return a run's, so far."""
    unused = _OF_TIME if statement_of(workspace.problem).is_steady else ("max_iterations",)
    settings = {name: v for name, v in workspace.settings.stated.items() if name not in unused}
    if workspace.settings.is_measured:
        settings["construction"] = workspace.construction or "readout"
    return Provenance(settings, workspace.damping_factors())
