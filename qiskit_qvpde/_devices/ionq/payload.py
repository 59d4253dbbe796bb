"""Turn batches into the request bodies of jobs that fit the service's limits."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any, Literal, NamedTuple

import numpy as np
from qiskit.circuit import ParameterExpression, QuantumCircuit
from qiskit.providers import BackendV2

from ..._errors import InputError
from ..batch import Batch
from . import limits
from .session import open_session

Gateset = Literal["qis", "native"]

_ANGLE_FIELDS = ("rotation", "time", "phase", "phases", "angle")
# The client sends these as a Z gate with an angle, which is not the gate that was meant.
_MISSENT = {"p", "cp", "mcp", "mcphase"}
_REMEDY = "Leave `transpiler` unset, or have it produce other gates."
# Room in a request for the job's name and settings, and for the text around each circuit.
_ENVELOPE_BYTES, _CIRCUIT_BYTES = 100_000, 40


class Program(NamedTuple):
    """One bound circuit, serialized.

    Attributes:
        measured: The qubit behind each bit of an outcome. The service itself measures them all.
    """

    text: str
    num_gates: int
    width: int
    measured: tuple[int, ...]


class Chunk(NamedTuple):
    """One job: the programs it runs, by index and perhaps repeatedly, at one width."""

    width: int
    shots: int
    programs: list[int]


def serialize(batch: Batch, gateset: Gateset) -> list[Program]:
    """Return a program for each row of a batch.

    The client serializes the circuit once, and each row's angles then fill the same text.
    """
    circuit, values = batch.circuit, np.asarray(batch.values, dtype=float)
    if values.ndim != 2 or values.shape[1] != circuit.num_parameters:
        raise InputError(
            f"A circuit with {circuit.num_parameters} parameters needs values shaped "
            f"(rows, {circuit.num_parameters}); got {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError("A circuit's parameter values must be finite; got NaN or infinity.")
    if not len(values):
        return []
    gates, measured = _client_gates(circuit.assign_parameters(values[0]), gateset)
    width, fields = max(measured) + 1, []
    for gate in gates:
        qubits = [gate.get("target", 0), *gate.get("targets", ()), *gate.get("controls", ())]
        width = max(width, max(qubits) + 1)
        for field in _ANGLE_FIELDS:
            if field in gate:
                gate[field] = ["%r", "%r"] if field == "phases" else "%r"
                fields += ["phase", "phase"] if field == "phases" else [field]
    template = json.dumps(gates, separators=(",", ":")).replace('"%r"', "%r")
    angles = _within_range(_angles(circuit, values), np.array(fields, dtype=str))
    return [Program(template % tuple(row), len(gates), width, measured) for row in angles.tolist()]


def _client_gates(
    circuit: QuantumCircuit, gateset: Gateset
) -> tuple[list[dict[str, Any]], tuple[int, ...]]:
    """Return the client's gate list for a bound circuit, and the qubits that it measures."""
    from qiskit_ionq.exceptions import IonQError
    from qiskit_ionq.helpers import qiskit_circ_to_ionq_circ

    if missent := _MISSENT & circuit.count_ops().keys():
        raise InputError(
            f"qiskit-ionq cannot send phase gates correctly; got {sorted(missent)}. {_REMEDY}"
        )
    try:
        gates, num_measurements, measured = qiskit_circ_to_ionq_circ(circuit, gateset)
    except IonQError as error:
        raise InputError(f"IonQ cannot run this circuit: {error.message} {_REMEDY}") from None
    if not 0 < num_measurements == len(measured) or None in measured:
        raise InputError(
            "A circuit must measure one qubit into each classical bit; got "
            f"{num_measurements} measurements and {len(measured)} bits."
        )
    return gates, tuple(measured)


def _angles(circuit: QuantumCircuit, values: np.ndarray) -> np.ndarray:
    """Return every gate's angles in order, shaped (rows, angles)."""
    rows = [dict(zip(circuit.parameters, row, strict=True)) for row in values.tolist()]
    expressions = [angle for gate in circuit.data for angle in gate.params]
    angles = np.empty((len(rows), len(expressions)))
    for column, angle in enumerate(expressions):
        free = isinstance(angle, ParameterExpression)
        angles[:, column] = [angle.bind_all(row) for row in rows] if free else angle
    return angles


def _within_range(angles: np.ndarray, fields: np.ndarray) -> np.ndarray:
    # Rounding keeps a last-digit difference between two runs from changing their digest.
    angles = angles.round(10)
    phases, entangling = fields == "phase", angles[:, fields == "angle"]
    angles[:, phases] = (angles[:, phases] % 1).round(10)
    outside = entangling[(entangling < 0) | (entangling > limits.MAX_ANGLE)]
    if outside.size:
        raise InputError(
            f"IonQ's MS and ZZ gates take angles from 0 to {limits.MAX_ANGLE} turns; "
            f"got {outside[0]:g}. {_REMEDY}"
        )
    return angles + 0.0  # The sum turns −0.0 into 0.0.


def split(
    programs: Sequence[Program],
    shots: int | Sequence[int],
    max_shots: int,
    max_circuits: int | None = None,
) -> list[Chunk]:
    """Pack jobs so that each program runs at its own width for exactly its shots."""
    max_bytes = limits.MAX_BYTES - _ENVELOPE_BYTES
    for program in programs:
        if program.num_gates > limits.MAX_GATES or _size(program) > max_bytes:
            raise InputError(
                f"An IonQ job holds at most {limits.MAX_GATES:,} gates and {max_bytes:,} bytes of "
                f"circuits; one circuit has {program.num_gates:,} gates in {_size(program):,} "
                "bytes. Nothing was sent. Use fewer qubits or a shallower ansatz."
            )
    most = min(max_circuits or limits.MAX_CIRCUITS, limits.MAX_CIRCUITS)
    groups: dict[tuple[int, int], list[int]] = {}
    for index, wanted in enumerate(np.broadcast_to(shots, len(programs)).tolist()):
        groups.setdefault((programs[index].width, wanted), []).append(index)
    chunks = []
    for (width, wanted), alike in sorted(groups.items()):
        # Nearly equal parts leave no small remainder, which would be too few shots to debias.
        parts = -(-wanted // max_shots)
        base, larger = divmod(wanted, parts)
        for part, repeats in ((base + 1, larger), (base, parts - larger)):
            indices = [index for index in alike for _ in range(repeats)]
            chunks += [Chunk(width, part, job) for job in _pack(indices, programs, most, max_bytes)]
    return chunks


def _size(program: Program) -> int:
    return len(program.text) + _CIRCUIT_BYTES


def _pack(
    indices: list[int], programs: Sequence[Program], max_circuits: int, max_bytes: int
) -> Iterator[list[int]]:
    job: list[int] = []
    gates = size = 0
    for index in indices:
        program = programs[index]
        gates, size = gates + program.num_gates, size + _size(program)
        if len(job) == max_circuits or gates > limits.MAX_GATES or size > max_bytes:
            yield job
            job, gates, size = [], program.num_gates, _size(program)
        job.append(index)
    if job:
        yield job


class Envelope:
    """All of a job but its circuits, as the client derives it from the backend's options."""

    def __init__(self, backend: BackendV2) -> None:
        from qiskit_ionq.helpers import qiskit_to_ionq

        options = dict(backend.options.items())
        extras = options.get("extra_query_params"), options.get("extra_metadata")
        fields = json.loads(qiskit_to_ionq([QuantumCircuit(1)], backend, options, *extras))
        if session := open_session(backend):
            fields.setdefault("session_id", session)
        # The header grows with the number of circuits, and only the client's own reader needs it.
        fields["metadata"].pop("qiskit_header", None)
        # One seed would repeat the same draws in every job, so that more shots would not help.
        fields["metadata"].pop("sampler_seed", None)
        fields.get("noise", {}).pop("seed", None)
        if fields["backend"] != "simulator":
            # Debiasing, the default for standard gates, averages variants of a circuit: results are
            # neither counts of shots nor damped as the circuit that was sent would be.
            mitigation = fields.setdefault("settings", {}).setdefault("error_mitigation", {})
            mitigation.setdefault("debiasing", False)
        self._settings = deepcopy([fields.get(name) for name in ("backend", "noise", "settings")])
        if fields["backend"] != "simulator":
            # Symmetry verification discards outcomes, and the platform may turn it on unasked. The
            # digest leaves this default out, as the journals of earlier releases do.
            mitigation.setdefault("symmetry_verification", False)
        self._fields = fields
        self.gateset: Gateset = backend.gateset()
        self.max_shots = limits.max_shots(fields["backend"])
        self.ideal: bool = fields.get("noise", {}).get("model") == "ideal"
        self.backend: str = fields["backend"]
        self.takes_seed = self.backend == "simulator" and not self.ideal
        self.is_dry_run = bool(fields.get("dry_run"))
        mitigation = (fields.get("settings") or {}).get("error_mitigation") or {}
        self.is_debiased = bool(mitigation.get("debiasing"))

    def digest(self, host: str, programs: Sequence[Program], chunks: Sequence[Chunk]) -> str:
        """Hash everything that decides a call's results."""
        content = hashlib.sha256(
            json.dumps([host, self.gateset, self._settings, chunks], sort_keys=True).encode()
        )
        for program in programs:
            content.update(f"{','.join(map(str, program.measured))}{program.text}".encode())
        return content.hexdigest()[:32]

    def body(
        self, chunk: Chunk, programs: Sequence[Program], name: str, seed: int | None = None
    ) -> bytes:
        """Return the request that creates one job."""
        fields = {key: value for key, value in self._fields.items() if key != "input"}
        fields["metadata"] = {**fields["metadata"], "shots": str(chunk.shots), "qvpde": name}
        if seed is not None:
            fields["noise"] = {**fields["noise"], "seed": seed}
        head = json.dumps({**fields, "name": name, "shots": chunk.shots}).removesuffix("}")
        circuits = ",".join(
            f'{{"name":"{place}","circuit":{programs[index].text}}}'
            for place, index in enumerate(chunk.programs)
        )
        block = f'{{"gateset":"{self.gateset}","qubits":{chunk.width},"circuits":[{circuits}]}}'
        return f'{head},"input":{block}}}'.encode()
