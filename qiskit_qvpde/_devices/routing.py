"""Fit a circuit to a device that links only some pairs of its qubits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from heapq import nsmallest
from itertools import pairwise
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import CouplingMap, TranspilerError

from .._numerics.simulator.skeleton import Op, relabel
from .simplification import Listing, cancelled, count_pairs, fused, unfused

# How many starting layouts Qiskit's SABRE is asked for.
_NUM_STARTS = 8
# The search keeps this many routes at each gate, or fewer in a long circuit, to bound its time.
_MAX_BEAM, _MAX_ROUTE_STEPS = 100, 20_000
# A route is ranked by its CX gates and by the distances that its next gates would have to span.
_LOOKAHEAD = [1.5 * 0.8**gate for gate in range(8)]


class Routed(NamedTuple):
    """A circuit whose CX gates act only on linked qubits.

    Attributes:
        listing: The circuit. Qubit i is the one on which the original's qubit i ends, and any
            further qubits were borrowed on the way.
        places: A qubit of the device for each of those.
    """

    listing: Listing
    places: list[int]


class _Route(NamedTuple):
    """Where each qubit is after some gates, and at what cost.

    Attributes:
        cost: The two-qubit gates that its swaps have added.
        trail: The route one gate earlier, the swaps before this gate, and whether its two qubits
            change places after it. The first route's is `None`.
    """

    cost: int
    places: tuple[int, ...]
    trail: Any


def routings(listing: Listing, pairs: Iterable[Sequence[int]], is_fusing: bool) -> list[Routed]:
    """Return ways to route a circuit, of which the first has the fewest two-qubit gates.

    Args:
        listing: The circuit, which starts from |0…0⟩.
        pairs: The device's links, in either direction.
        is_fusing: Whether the device runs CX·rotation·CX as one gate.

    Raises:
        TranspilerError: If the links join fewer qubits than the circuit has.
    """
    coupling = CouplingMap(sorted({edge for a, b in pairs for edge in ((a, b), (b, a))}))
    joined = sorted(coupling.largest_connected_component()) if coupling.size() else []
    if len(joined) < listing.width:
        raise TranspilerError(
            f"A circuit has {listing.width} qubits, and the device's links join only "
            f"{len(joined)}. Use a coarser grid or a wider backend"
        )
    coupling = coupling.reduce(joined)
    ops = fused(listing.ops)
    gates = [op for op in ops if len(op.qubits) == 2]
    found = []
    for route in _Search(gates, coupling, is_fusing).run(_starts(gates, listing.width, coupling)):
        written = cancelled(_written(ops, route))
        places = [*route.places]
        places += sorted({qubit for op in written for qubit in op.qubits} - {*places})
        numbers: Any = {place: number for number, place in enumerate(places)}
        found.append(
            Routed(
                Listing(relabel(written, numbers), len(places), listing.measured),
                [joined[p] for p in places],
            )
        )
    return sorted(found, key=lambda r: count_pairs((fused if is_fusing else list)(r.listing.ops)))


def _starts(gates: Sequence[Op], width: int, coupling: CouplingMap) -> list[tuple[int, ...]]:
    """Return a layout that needs no swap if there is one, and otherwise some good ones."""
    from qiskit.transpiler.passes import SabreLayout, VF2Layout

    circuit = QuantumCircuit(width)
    for gate in gates:
        circuit.cx(*gate.qubits)

    def layout_by(search: Any) -> tuple[int, ...] | None:
        search(circuit, properties := dict[str, Any]())
        layout = properties.get("layout")
        return layout and tuple(layout[qubit] for qubit in circuit.qubits)

    if perfect := layout_by(VF2Layout(coupling, seed=-1, call_limit=100_000, max_trials=1)):
        return [perfect]
    searches = (
        SabreLayout(coupling, seed=seed, swap_trials=4, layout_trials=4, skip_routing=True)
        for seed in range(_NUM_STARTS)
    )
    return list(dict.fromkeys(filter(None, map(layout_by, searches))))


class _Search:
    """A beam search for the swaps, which prices them by the CX gates that they really add.

    A swap takes three, but only one straight after a CX on its link. So a qubit that meets many
    others in turn, as a control does, can walk along a line for two CX a step.
    """

    def __init__(self, gates: Sequence[Op], coupling: CouplingMap, is_fusing: bool) -> None:
        self._gates, self._is_fusing = gates, is_fusing
        self._distances = coupling.distance_matrix.astype(int).tolist()
        self._neighbours = [sorted(coupling.neighbors(q)) for q in range(coupling.size())]
        self._beam = max(min(_MAX_BEAM, _MAX_ROUTE_STEPS // max(len(gates), 1)), 2)

    def run(self, starts: Sequence[tuple[int, ...]]) -> list[_Route]:
        """Go forwards, backwards and forwards again, since a good end is a good start."""
        best = self._sweep(self._gates, starts)
        if len(starts) > 1 or best[0].cost:
            ends = self._sweep(self._gates[::-1], [route.places for route in best])
            best += self._sweep(self._gates, [route.places for route in ends])
        return nsmallest(_NUM_STARTS, best, key=lambda route: route.cost)

    def _sweep(self, gates: Sequence[Op], starts: Sequence[tuple[int, ...]]) -> list[_Route]:
        routes, distances = [_Route(0, s, None) for s in starts], self._distances
        for index, gate in enumerate(gates, start=1):
            upcoming = gates[index : index + len(_LOOKAHEAD)]
            ahead = [(w, op.qubits) for w, op in zip(_LOOKAHEAD, upcoming, strict=False)]
            ranked: dict[tuple[int, ...], tuple[float, _Route]] = {}
            for route in routes:
                for new in self._extended(route, gate):
                    at = new.places
                    if at not in ranked or new.cost < ranked[at][1].cost:
                        rank = new.cost + sum(w * distances[at[a]][at[b]] for w, (a, b) in ahead)
                        ranked[at] = rank, new
            routes = [r for _, r in nsmallest(self._beam, ranked.values(), key=lambda e: e[0])]
        return routes

    def _extended(self, route: _Route, gate: Op) -> Iterable[_Route]:
        """Bring the gate's qubits together on each link between them, and run it."""
        start, stop = (route.places[qubit] for qubit in gate.qubits)
        path, to_stop = [start], self._distances[stop]
        while path[-1] != stop:
            path.append(min(self._neighbours[path[-1]], key=to_stop.__getitem__))
        steps = list(pairwise(path))
        # A fused gate has to be written out before a swap can share one of its CX gates.
        shared = 1 + (self._is_fusing and gate.name != "cx")
        for meeting, link in enumerate(steps):
            swaps = [*steps[:meeting], *steps[:meeting:-1]]
            cost, places = route.cost + 3 * len(swaps), reduce(_swapped, swaps, route.places)
            yield _Route(cost, places, (route, swaps, False))
            yield _Route(cost + shared, _swapped(places, link), (route, swaps, True))


def _swapped(places: tuple[int, ...], link: Iterable[int]) -> tuple[int, ...]:
    a, b = link
    return tuple([b if place == a else a if place == b else place for place in places])


def _written(ops: Sequence[Op], route: _Route) -> list[Op]:
    """Return the gates along a route, on the device's qubits, with its swaps as CX gates."""
    moves = []
    while route.trail is not None:
        route, *move = route.trail
        moves.append(move)
    places, written, entangled = route.places, list[Op](), set[int]()
    # One-qubit gates wait for their qubit's next CX, so that a qubit stays at 0 until then.
    waiting: dict[int, list[Op]] = defaultdict(list)

    def swap(a: int, b: int) -> None:
        nonlocal places
        places, there, back = _swapped(places, (a, b)), Op("cx", (a, b)), Op("cx", (b, a))
        written.extend([there] * (a in entangled) + [back] * bool(entangled & {a, b}))
        written.extend([there] * (b in entangled))
        if len(entangled & {a, b}) == 1:
            entangled.symmetric_difference_update((a, b))

    for op in ops:
        if len(op.qubits) == 1:
            waiting[op.qubits[0]].append(op)
            continue
        swaps, is_crossed = moves.pop()
        for link in swaps:
            swap(*link)
        gates = [*waiting.pop(op.qubits[0], ()), *waiting.pop(op.qubits[1], ()), *unfused(op)]
        written += relabel(gates, places)
        entangled.update(written[-1].qubits)
        if is_crossed:
            swap(*written[-1].qubits)
    return written + relabel([op for gates in waiting.values() for op in gates], places)
