"""Write a circuit in a Qiskit target's gates, on the qubits where it is likeliest to succeed."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from heapq import nsmallest

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager

from .partial_angles import with_partial_angles
from .routing import Routed, routings
from .simplification import Listing, fused

# A link that errs this often is out of service. IBM reports an error of 1 for those.
_BROKEN = 0.25
# The partial placements that are kept as each further qubit is placed.
_BEAM = 500


def fitted_to(target: Target, circuit: QuantumCircuit, may_fuse: bool) -> QuantumCircuit:
    """Simplify, route, place and translate a circuit.

    Args:
        target: The device.
        circuit: Gates that start from |0…0⟩, and any final measurements. Qubit i of the result's
            final layout holds its qubit i.
        may_fuse: Whether to use the device's RZZ, if it has one on every link.
    """
    listing, errors, layout = Listing.of(circuit), _Errors(target), None
    has_rzz = "rzz" in target.operation_names
    is_fusing = may_fuse and has_rzz and errors.links.keys() <= errors.of("rzz").keys()
    if errors.links and errors.is_restricted:
        if listing.width > target.num_qubits:
            raise TranspilerError(f"{listing.width} qubits do not fit on {target.num_qubits}.")
        options = errors.routings(listing, is_fusing)
        _, (listing, layout) = min(
            (errors.placed(r, is_fusing) for r in options), key=lambda p: p[0]
        )
    # Level 2 writes two-qubit blocks anew in any gate: an RZZ out of range, or one without noise.
    finish = generate_preset_pass_manager(
        1 if has_rzz or errors.num_entanglers > 1 else 2,
        target=target,
        initial_layout=layout,
        routing_method=layout and "none",
        seed_transpiler=0,
    ).run
    return with_partial_angles(listing, finish) if is_fusing else finish(listing.circuit())


class _Errors:
    """What each operation adds to −log(the chance that a circuit runs without an error).

    Attributes:
        links: That of the best two-qubit gate on each link, in both directions.
        is_restricted: Whether it matters on which qubits a circuit runs.
        num_entanglers: The kinds of two-qubit gate.
    """

    def __init__(self, target: Target) -> None:
        self._target, self.links = target, dict[tuple[int, ...], float]()
        self.is_restricted, self.num_entanglers = True, 0
        for name in target.operation_names:
            gate = target.operation_from_name(name)
            if not isinstance(gate, type) and gate.num_qubits == 2:
                self.num_entanglers += 1
                self.is_restricted &= target.qargs_for_operation_name(name) is not None
                for link, cost in self.of(name).items():
                    self.links[link] = min(cost, self.links.get(link, math.inf))
        self._reading = self.of("measure")
        self._pulse = next(filter(None, map(self.of, ("sx", "rx", "r", "u", "u3"))), {})

    def of(self, name: str) -> dict[tuple[int, ...], float]:
        """Return one operation's costs, by its qubits in either order."""
        table = self._target[name] if name in self._target.operation_names else {}
        return {
            qubits[::step]: -math.log(max(1 - (getattr(facts, "error", None) or 0), 1e-3))
            for qubits, facts in table.items()
            for step in (-1, 1)
            if qubits is not None
        }

    def routings(self, listing: Listing, is_fusing: bool) -> list[Routed]:
        """Route on the links that work, or on all if too few qubits are joined by those."""
        working = [link for link, cost in self.links.items() if cost < -math.log(1 - _BROKEN)]
        try:
            return routings(listing, working, is_fusing)
        except TranspilerError:
            return routings(listing, self.links, is_fusing)

    def placed(self, routed: Routed, is_fusing: bool) -> tuple[float, Routed]:
        """Move a routed circuit to the best patch that has its links, and return its cost there.

        Qiskit's own search averages each qubit's errors, so it underrates a poor readout.
        """
        listing, places = routed
        ops = fused(listing.ops) if is_fusing else listing.ops
        pulses = Counter(op.qubits[0] for op in ops if len(op.qubits) == 1 and op.name != "rz")
        uses: list[Counter[int]] = [Counter() for _ in places]
        for a, b in (op.qubits for op in ops if len(op.qubits) == 2):
            uses[a][b] += 1
            uses[b][a] += 1
        neighbours: dict[int, list[int]] = {}
        for a, b in sorted(self.links):
            neighbours.setdefault(a, []).append(b)

        def added(qubit: int, place: int, so_far: Mapping[int, int]) -> float:
            # An Estimator reads qubit 0.
            is_read = qubit in (listing.measured or [0])
            own = is_read * self._reading.get((place,), 0) + pulses[qubit] * self._pulse.get(
                (place,), 0
            )
            return own + sum(
                count * self.links.get((place, so_far[other]), math.inf)
                for other, count in uses[qubit].items()
                if other in so_far
            )

        beam, given, cost = [(0.0, dict[int, int]())], dict[int, int](), 0.0
        while len(given) < len(places):
            waiting = (qubit for qubit in range(len(places)) if qubit not in given)
            qubit = max(waiting, key=lambda q: (sum(uses[q][o] for o in given), uses[q].total()))
            anchor = next((other for other in uses[qubit] if other in given), None)
            grown = (
                (total + added(qubit, place, at), at | {qubit: place})
                for total, at in beam
                for place in (neighbours if anchor is None else neighbours[at[anchor]])
                if place not in at.values()
            )
            beam = nsmallest(_BEAM, grown, key=lambda entry: entry[0])
            cost += added(qubit, places[qubit], given)
            given[qubit] = places[qubit]
        # A device that states no errors is judged by the number of its two-qubit gates.
        cost, given = min([(cost, given), *beam], key=lambda entry: entry[0])
        cost += 1e-9 * sum(each.total() for each in uses)
        return cost, Routed(listing, [given[qubit] for qubit in range(len(places))])
