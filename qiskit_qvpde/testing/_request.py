"""Read a request to create a job, and refuse what IonQ's service would refuse."""

from __future__ import annotations

import json
import math
import re
from typing import Any, NamedTuple

from .._devices.ionq import limits

VERSION = "v0.4"
QUBITS = {
    "simulator": 29,
    "qpu.aria-1": 25,
    "qpu.aria-2": 25,
    "qpu.forte-1": 36,
    "qpu.forte-enterprise-1": 36,
    "qpu.tempo-1": 64,
}
# Tempo cannot entangle every pair. Its real pairs come with its calibration, and these are made up.
CONNECTIVITY = {"qpu.tempo-1": [(qubit, qubit + 1) for qubit in range(QUBITS["qpu.tempo-1"] - 1)]}
_NOISE_MODELS = ["ideal", *(name.removeprefix("qpu.") for name in QUBITS if name != "simulator")]
_JOB_FIELDS = {"type", "backend", "input", "shots", "name", "metadata", "settings", "noise"}
_JOB_FIELDS |= {"session_id"}
# For each gate, its number of targets and the fields that hold its angles.
_GATES: dict[str, dict[str, tuple[int, tuple[str, ...]]]] = {
    "qis": {
        **dict.fromkeys(["x", "y", "z", "h", "s", "si", "t", "ti", "v", "vi"], (1, ())),
        **dict.fromkeys(["not", "cnot"], (1, ())),
        **dict.fromkeys(["rx", "ry", "rz"], (1, ("rotation",))),
        **dict.fromkeys(["xx", "yy", "zz"], (2, ("rotation",))),
        "swap": (2, ()),
    },
    "native": {
        **dict.fromkeys(["gpi", "gpi2"], (1, ("phase",))),
        "ms": (2, ("phases", "angle")),
        "zz": (2, ("angle",)),
    },
}
_WIRING = {"qis": {"gate", "target", "targets", "control", "controls"}}
_WIRING["native"] = {"gate", "target", "targets"}
_GATE_LIST = re.compile(r'(?<!\\)"circuit"\s*:\s*(?=\[)')


class HttpError(Exception):
    """A request that is answered with an error status."""

    def __init__(self, status: int, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status, self.retry_after = status, retry_after


class Circuit(NamedTuple):
    """A submitted circuit.

    Attributes:
        gateset: `"qis"` or `"native"`.
        gates: The name, control qubits and target qubits of each gate.
        angles: All the gates' angles in order: radians for standard gates, turns for native ones.
    """

    gateset: str
    gates: tuple[tuple[str, tuple[int, ...], tuple[int, ...]], ...]
    angles: tuple[float, ...]


def read_job(body: bytes) -> tuple[dict[str, Any], list[Circuit]]:
    """Return a request's fields and circuits, or raise `HttpError`."""
    if len(body) > limits.MAX_BYTES:
        raise HttpError(413, f"A request holds at most {limits.MAX_BYTES} bytes.")
    try:
        fields, gate_lists = _parse(body.decode())
        _check_settings(fields)
        return fields, _circuits(fields, gate_lists)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise HttpError(400, f"Malformed job: {error!r}.") from None


def gates_of(device: str, gateset: str) -> list[str]:
    """Return the gates that a backend, or the simulator with a noise model, accepts."""
    absent = "zz" if "aria" in device else "" if device in ("ideal", "simulator") else "ms"
    return [name for name in _GATES[gateset] if gateset == "qis" or name != absent]


def _require(condition: object, message: str) -> None:
    if not condition:
        raise HttpError(400, message)


def _parse(text: str) -> tuple[dict[str, Any], list[list[Any]]]:
    """Decode a request, with an index into the second result in place of each gate list.

    Splitting shots repeats a circuit many times in a row, and each repeat is skipped unread.
    """
    decoder, rest, position, last = json.JSONDecoder(), [], 0, ""
    gate_lists: list[list[Any]] = []
    while match := _GATE_LIST.search(text, position):
        start = match.end()
        if not (last and text.startswith(last, start)):
            gates, end = decoder.raw_decode(text, start)
            gate_lists.append(gates)
            last = text[start:end]
        rest += [text[position:start], f"[{len(gate_lists) - 1}]"]
        position = start + len(last)
    return json.loads("".join(rest) + text[position:]), gate_lists


def _check_settings(fields: dict[str, Any]) -> None:
    unknown = fields.keys() - _JOB_FIELDS
    _require(not unknown, f"The stand-in does not support {sorted(unknown)}.")
    _require(
        fields["type"] in ("ionq.circuit.v1", "ionq.multi-circuit.v1"),
        f"The stand-in does not run jobs of type {fields['type']}.",
    )
    backend, shots = fields["backend"], fields.setdefault("shots", 100)
    _require(backend in QUBITS, f"Unknown backend {backend}; choose from {list(QUBITS)}.")
    most = limits.max_shots(backend)
    _require(type(shots) is int and 1 <= shots <= most, f"shots must be from 1 to {most}.")
    noise = fields.get("noise") or {}
    _require(not noise or backend == "simulator", "Only the simulator takes a noise model.")
    model = noise.get("model", "ideal")
    _require(model in _NOISE_MODELS, f"Unknown noise model {model}; choose from {_NOISE_MODELS}.")
    seed = noise.get("seed")
    _require(seed is None or (type(seed) is int and seed >= 0), "seed must be a whole number.")
    mitigation = (fields.get("settings") or {}).get("error_mitigation") or {}
    _require(
        not mitigation.get("debiasing") or shots >= limits.MIN_DEBIASING_SHOTS,
        f"Debiasing needs at least {limits.MIN_DEBIASING_SHOTS} shots.",
    )
    for key, value in (fields.get("metadata") or {}).items():
        # The client's own header outgrows the documented length in ordinary use.
        most = limits.MAX_BYTES if key == "qiskit_header" else limits.MAX_METADATA_CHARACTERS
        _require(
            isinstance(value, str) and len(value) <= most,
            f"metadata.{key} must be a string of at most {most} characters.",
        )


def _circuits(fields: dict[str, Any], gate_lists: list[list[Any]]) -> list[Circuit]:
    block, backend = fields["input"], fields["backend"]
    width, gateset = block["qubits"], block.setdefault("gateset", "qis")
    _require(gateset in _GATES, f"Unknown gateset {gateset}.")
    _require(1 <= width <= QUBITS[backend], f"{backend} has {QUBITS[backend]} qubits.")
    entries = block["circuits"] if fields["type"] == "ionq.multi-circuit.v1" else [block]
    indices = [entry["circuit"][0] for entry in entries]
    _require(
        1 <= len(indices) <= limits.MAX_CIRCUITS,
        f"A job holds from 1 to {limits.MAX_CIRCUITS} circuits.",
    )
    _require(
        sum(len(gate_lists[index]) for index in indices) <= limits.MAX_GATES,
        f"A job holds at most {limits.MAX_GATES} gates.",
    )
    device = (fields.get("noise") or {}).get("model", backend)
    pairs = CONNECTIVITY.get(backend) if gateset == "native" else None
    shapes: dict[Any, Any] = {}
    circuits = []
    for gate_list in gate_lists:
        angles: list[float] = []
        gates = tuple(_gate(gate, gateset, angles) for gate in gate_list)
        if gates not in shapes:
            shapes[gates] = gates
            for name, controls, targets in set(gates):
                qubits = controls + targets
                if name not in gates_of(device, gateset):
                    raise HttpError(400, f"{device} has no {name} gate.")
                if pairs and len(qubits) == 2 and tuple(sorted(qubits)) not in pairs:
                    raise HttpError(400, f"{backend} cannot entangle qubits {qubits}.")
                if len(set(qubits) & set(range(width))) != len(qubits):
                    raise HttpError(400, f"{name} needs distinct qubits below {width}: {qubits}.")
        _require(math.isfinite(math.fsum(angles)), "Angles must be finite.")
        circuits.append(Circuit(gateset, shapes[gates], tuple(angles)))
    return [circuits[index] for index in indices]


def _gate(
    gate: dict[str, Any], gateset: str, angles: list[float]
) -> tuple[str, tuple[int, ...], tuple[int, ...]]:
    """Return a gate's name, controls and targets, and add its angles to `angles`."""
    name = gate["gate"]
    if name not in _GATES[gateset]:
        raise HttpError(400, f"The {gateset} gateset has no gate {name}.")
    num_targets, angle_fields = _GATES[gateset][name]
    if unknown := (gate.keys() - _WIRING[gateset]).difference(angle_fields):
        raise HttpError(400, f"Gate {name} takes no {sorted(unknown)}.")
    targets = gate["targets"] if "targets" in gate else [gate["target"]]
    controls = [gate["control"]] if "control" in gate else gate.get("controls", ())
    if len(targets) != num_targets:
        raise HttpError(400, f"Gate {name} takes {num_targets} targets.")
    for field in angle_fields:
        if field == "rotation":
            angles.append(gate[field])
        elif field == "angle":
            angles.append(gate.get(field, limits.MAX_ANGLE) if name == "ms" else gate[field])
            if not 0 <= angles[-1] <= limits.MAX_ANGLE:
                raise HttpError(400, f"An angle must be from 0 to {limits.MAX_ANGLE} turns.")
        else:
            phases = gate[field] if field == "phases" else [gate[field]]
            if len(phases) != num_targets or max(map(abs, phases)) > limits.MAX_PHASE:
                raise HttpError(400, "Each target takes one phase, from -1 to 1 turns.")
            angles += phases
    return name, tuple(controls), tuple(targets)
