"""A record holds what ran, and replays to the same result with no device."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm3, qpy
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from recorded_cases import DRIFT, assert_same, chances, files, stepper
from small_cases import line

from qiskit_qvpde import (
    Axis,
    DampingMitigation,
    Grid,
    InputError,
    QVPDEWarning,
    SteadyProblem,
    VariationalSolver,
)
from qiskit_qvpde.library import RealZGRQFT, UniversalLayeredAnsatz
from qiskit_qvpde.testing import IonQStandIn, trapped_ion_noise

DEVICES = ("backend", "sampler", "estimator")


def noisy():
    return AerSimulator(noise_model=trapped_ion_noise())


def chain():
    pairs = [[k, k + 1] for k in range(5)]
    return GenericBackendV2(6, coupling_map=pairs + [p[::-1] for p in pairs], seed=1)


RUNS = {
    "drawn": lambda: {},
    "raw noise": lambda: {"backend": noisy(), "seed": 3},
    "mitigated": lambda: {"backend": noisy(), "mitigation": DampingMitigation(num_points=2)},
    "sampler's own shots": lambda: {"sampler": SamplerV2(default_shots=700), "shots": None},
    "estimator": lambda: {"estimator": BackendEstimatorV2(backend=AerSimulator())},
    "exact estimator": lambda: {"estimator": StatevectorEstimator(), "shots": None},
    "paper": lambda: {"construction": "paper", "num_timesteps": 1},
    "readout": lambda: {"construction": "readout", "allocate_shots": True},
    "implicit": lambda: {"scheme": "crank_nicolson"},
    "pointwise": lambda: {"construction": "pointwise"},
    "a total": lambda: {"shots": None, "total_shots": 50_000, "construction": "folded"},
    "a total, mitigated": lambda: {
        "backend": noisy(),
        "mitigation": DampingMitigation(num_points=2),
        "shots": None,
        "total_shots": 50_000,
    },
    "an estimator's total": lambda: {
        "estimator": BackendEstimatorV2(backend=AerSimulator()),
        "shots": None,
        "total_shots": 20_000,
    },
    "routed": lambda: {
        "backend": chain(),
        "construction": "readout",
        "mitigation": DampingMitigation(num_points=2),
        "num_timesteps": 1,
    },
}


@pytest.mark.parametrize("name", RUNS)
def test_a_record_replays_bit_for_bit(name, tmp_path):
    options = RUNS[name]()
    result = stepper(record=tmp_path / "a", **options).evolve(DRIFT)
    moved = shutil.move(tmp_path / "a", tmp_path / "b")
    before = files(moved)
    options = {key: value for key, value in options.items() if key not in (*DEVICES, "seed")}
    assert_same(stepper(backend="offline", record=moved, **options).evolve(DRIFT), result)
    assert files(moved) == before
    listed = [json.loads(path.read_text())["circuits"] for path in moved.rglob("batch.json")]
    assert sum(map(len, listed)) == result.usage.circuits
    assert sum(each["shots"] or 0 for batch in listed for each in batch) == result.usage.shots


@pytest.mark.parametrize("name", ["drawn", "readout", "raw noise", "a total"])
def test_recording_changes_no_result(name, tmp_path):
    options = RUNS[name]() | {"seed": 5}
    recorded = stepper(record=tmp_path, **options).evolve(DRIFT)
    assert_same(recorded, stepper(**options).evolve(DRIFT))


def test_a_steady_solve_replays(tmp_path):
    problem = SteadyProblem("u - u_xx/40 = 1 + sin(2*pi*x)", Grid(x=Axis(0, 1, 3)))
    options = {"shots": 10**5, "record": tmp_path, "fit_tolerance": 1}
    result = VariationalSolver(RealZGRQFT(3, 1), **options).solve(problem)
    replayed = VariationalSolver(RealZGRQFT(3, 1), backend="offline", **options).solve(problem)
    assert result.usage.circuits
    assert_same(replayed, result)


@pytest.mark.parametrize("device", ["routed", "native"])
def test_the_files_hold_the_circuits_that_gave_the_counts(device, tmp_path):
    with IonQStandIn() as service, warnings.catch_warnings(action="ignore", category=QVPDEWarning):
        backend = chain() if device == "routed" else service.backend(gateset="native")
        options = {"construction": "readout", "num_timesteps": 1, "shots": 4000, "seed": 1}
        stepper(UniversalLayeredAnsatz(2, 1), backend=backend, record=tmp_path, **options).evolve(
            line("u_t = -0.3*u_x", "2 + sin(2*pi*x)", n=2)
        )
    folder = max(tmp_path.glob("step-*/batch-*"))
    listed = json.loads((folder / "batch.json").read_text())["circuits"]
    with (folder / "circuits.qpy").open("rb") as file:
        circuits = qpy.load(file)
    tables = json.loads((folder / "counts.json").read_text())
    for entry, circuit, table in list(zip(listed, circuits, tables, strict=True))[-2:]:
        exact = chances(circuit)
        assert np.allclose(chances(qasm3.load(folder / entry["file"])), exact, atol=1e-10)
        seen = [table.get(f"{k:03b}", 0) / entry["shots"] for k in range(8)]
        assert np.abs(seen - exact).max() < 0.06
        read = {
            circuit.find_bit(item.clbits[0]).index: circuit.find_bit(item.qubits[0]).index
            for item in circuit.data
            if item.name == "measure"
        }
        assert dict(enumerate(entry["qubits"])) == read


@pytest.mark.parametrize("construction", ["folded", "paper", "readout", "pointwise"])
def test_each_circuit_says_what_it_measures(construction, tmp_path):
    mitigation = DampingMitigation(num_points=2)
    options = {"construction": construction, "num_timesteps": 1, "record": tmp_path}
    stepper(mitigation=mitigation, **options).evolve(DRIFT)
    batch = json.loads(min(tmp_path.rglob("batch.json")).read_text())
    assert (batch["step"], batch["batch"], batch["task"]) == (1, 1, "u")
    terms = {each["role"]: each["term"] for each in batch["circuits"]}
    assert terms["calibration"] == "damping factor"
    assert "u" in terms["test"]
    assert all(each["term"] != each["shape"] for each in batch["circuits"])
    assert {each["flipped"] for each in batch["circuits"]} == {False, True}


def test_the_manifest_says_what_ran(tmp_path):
    stepper(backend=noisy(), seed=4, record=tmp_path).evolve(DRIFT)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["format"], manifest["version"]) == ("qiskit-qvpde record", 1)
    assert manifest["problem"]["equations"] == ["u_t = -0.3*u_x"]
    assert manifest["settings"].items() >= {"shots": 2000, "seed": 4}.items()
    assert manifest["device"] == {"name": "aer_simulator", "is_ideal": False, "gives_counts": True}
    assert manifest["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (line("u_t = -0.4*u_x", "1 + sin(2*pi*x)", n=3), {}, "differs in: problem"),
        (line("u_t = -0.3*u_x", "1 + cos(2*pi*x)", n=3), {}, "differs in: initial data"),
        (DRIFT, {"shots": 100}, "differs in: shots"),
        (DRIFT, {"mitigation": DampingMitigation()}, "differs in: mitigation"),
    ],
)
@pytest.mark.parametrize("backend", [None, "offline"])
def test_another_run_is_refused(problem, options, cause, backend, tmp_path):
    stepper(record=tmp_path).evolve(DRIFT)
    before = files(tmp_path)
    with pytest.raises(InputError, match=cause):
        stepper(backend=backend, record=tmp_path, **options).evolve(problem)
    assert files(tmp_path) == before


def test_initial_arrays_are_told_apart_by_their_circuits(tmp_path):
    def run(values, **options):
        return stepper(record=tmp_path, **options).evolve(line("u_t = -0.3*u_x", values, n=3))

    values = 1 + np.sin(2 * np.pi * np.arange(8) / 8)
    result = run(values)
    # Another machine's rounding.
    rounded = run(values + 1e-15 * np.random.default_rng(0).normal(size=8), backend="offline")
    assert np.allclose(rounded.values(), result.values(), atol=1e-12)
    with pytest.raises(InputError, match=r"batch-001 holds the counts of another run's circuits"):
        run(np.roll(values, 1), backend="offline")
    assert np.array_equal(np.load(tmp_path / "problem.npz")["initial_0"], values)


def test_a_replay_opens_no_circuit_file(tmp_path):
    result = stepper(record=tmp_path).evolve(DRIFT)
    for path in [*tmp_path.rglob("*.qpy"), *tmp_path.rglob("*.qasm")]:
        path.write_text("not a circuit")
    assert_same(stepper(backend="offline", record=tmp_path).evolve(DRIFT), result)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("manifest.json", lambda data: data | {"version": 2}, "has version 2"),
        ("manifest.json", lambda data: [], "not a record's manifest"),
        ("manifest.json", lambda data: data | {"device": 3}, "is damaged"),
        ("batch.json", lambda data: data | {"circuits": [{}] * len(data["circuits"])}, "damaged"),
        ("receipt.json", lambda data: data | {"generator": {"state": 1}}, "is damaged"),
        ("counts.json", lambda data: data[::-1], "not what the device gave"),
    ],
)
def test_a_changed_file_is_named(name, change, cause, tmp_path):
    stepper(record=tmp_path).evolve(DRIFT)
    path = min(tmp_path.rglob(name))
    path.write_text(json.dumps(change(json.loads(path.read_text()))))
    with pytest.raises(InputError, match=f"{name}.* {cause}"):
        stepper(backend="offline", record=tmp_path).evolve(DRIFT)


def test_mistaken_arguments(tmp_path):
    (tmp_path / "file").touch()
    for options, cause in [
        ({"backend": "offline"}, "Add record="),
        ({"backend": "ofline", "record": tmp_path}, "'offline'"),
        ({"record": tmp_path, "shots": None}, "exact run has no circuits"),
        ({"record": True}, "must be a folder's path"),
        ({"record": tmp_path / "file"}, "is a file"),
        ({"record": tmp_path / "file" / "below"}, "Cannot write"),
    ]:
        with pytest.raises(InputError, match=cause):
            stepper(**options).evolve(DRIFT)
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]


def test_a_record_of_version_1_replays(tmp_path):
    """Aer ran its first step, and the counts of its second were brought by hand."""
    sample = shutil.copytree(Path(__file__).parents[2] / "data" / "record_1", tmp_path / "sample")
    before = files(sample)
    result = stepper(backend="offline", record=sample, shots=None).evolve(DRIFT)
    stored = json.loads((sample / "expected.json").read_text())
    assert np.allclose(result.values(), stored["values"], rtol=0, atol=1e-12)
    assert result.usage.shots == stored["shots"]
    assert files(sample) == before
