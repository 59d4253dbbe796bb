"""The stand-in's sessions, and the made-up prices that their caps are held against."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from ._request import HttpError

# These are no service's rates. They only give a rehearsal something to add up and to cap.
UNIT = "mock credits"
_RATES = {"cost_1q_gate": 1e-6, "cost_2q_gate": 1e-5, "job_cost_minimum": 0.1}


def now() -> str:
    """Return the time as the API writes it."""
    return datetime.now(UTC).isoformat()


def cost_of(backend: str, shots: int, one_qubit_gates: int, two_qubit_gates: int) -> float:
    """Return a job's price: by its gates, with a minimum. The simulator is free."""
    gates = one_qubit_gates * _RATES["cost_1q_gate"] + two_qubit_gates * _RATES["cost_2q_gate"]
    return 0.0 if backend == "simulator" else max(shots * gates, _RATES["job_cost_minimum"])


def estimate(query: dict[str, str]) -> dict[str, Any]:
    """Answer a request for a job's price."""
    defaults = {"qubits": 25, "shots": 1000, "1q_gates": 0, "2q_gates": 0}
    try:
        backend = query["backend"]
        sizes = {name: int(query.get(name, default)) for name, default in defaults.items()}
    except (KeyError, ValueError) as error:
        raise HttpError(400, f"Malformed query: {error!r}.") from None
    gates = sizes["1q_gates"], sizes["2q_gates"]
    return {
        "estimate_context": {"backend": backend, "organization": None, "project": None, **sizes},
        "estimated_at": now(),
        "estimated_unit": UNIT,
        "estimated_total_cost": cost_of(backend, sizes["shots"], *gates),
        "rate_card": {"id": "stand-in", "rates": [{"sku": backend, "unit": "gates", **_RATES}]},
        "estimated_execution_time": 0,
        "current_predicted_queue_time": 0,
    }


@dataclass
class Session:
    """A session, whose cap on cost counts in the stand-in's own unit."""

    backend: str
    settings: dict[str, Any]
    id: str = field(default_factory=lambda: str(uuid.uuid4()))
    created: str = field(default_factory=now)
    ended: str | None = None
    costs: list[float] = field(default_factory=list)

    def admit(self, cost: float) -> None:
        """Count a job, or refuse one that the session has no room for."""
        if self.ended is not None:
            raise HttpError(400, "The session has ended.")
        if len(self.costs) >= float(self.settings.get("job_count_limit", "inf")):
            raise HttpError(400, "The session has reached its limit on jobs.")
        if sum(self.costs) + cost > float(self.settings.get("cost_limit", {}).get("value", "inf")):
            raise HttpError(400, "The job would pass the session's limit on cost.")
        self.costs.append(cost)

    def describe(self) -> dict[str, Any]:
        """Return the session as the API describes it."""
        return {
            **dict.fromkeys(("project_id", "creator_id", "ender_id")),
            "id": self.id,
            "organization_id": "stand-in",
            "backend": self.backend,
            "settings": self.settings,
            "created_at": self.created,
            "started_at": self.created,
            "ended_at": self.ended,
            "active": self.ended is None,
            "status": "started" if self.ended is None else "ended",
        }
