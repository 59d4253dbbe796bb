"""A run made by hand, batch by batch, and counts as people bring them."""

import codecs
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import qpy, transpile
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.transpiler import Target
from recorded_cases import DRIFT, assert_same, by_hand, counts_for, files, needs, stepper
from small_cases import line

from qiskit_qvpde import (
    Axis,
    DampingMitigation,
    EvolutionError,
    Grid,
    InputError,
    SteadyProblem,
    VariationalSolver,
)
from qiskit_qvpde._devices.records.counts import read_counts
from qiskit_qvpde._devices.records.plausibility import objection
from qiskit_qvpde._devices.records.rows import Row
from qiskit_qvpde._devices.request import Histogram, Request
from qiskit_qvpde.library import RealZGRQFT


def offline(folder, problem=DRIFT, checkpoint=None, **options):
    run = stepper(backend="offline", record=folder, **options)
    return lambda: run.evolve(problem, checkpoint=checkpoint)


def forward_euler(steps=2):
    u = 1 + np.sin(2 * np.pi * np.arange(8) / 8)
    for _ in range(steps):
        u = u - 0.025 * 0.3 * (np.roll(u, -1) - np.roll(u, 1)) * 4
    return u


@pytest.mark.parametrize(
    "options",
    [
        {"shots": 10**5},
        {"shots": 10**5, "construction": "readout"},
        {"shots": 10**5, "construction": "pointwise"},
        {"shots": 10**5, "mitigation": DampingMitigation(num_points=1)},
        {"shots": None, "total_shots": 10**6},
    ],
    ids=str,
)
def test_a_run_by_hand_follows_plain_numpy(options, tmp_path):
    result, asked = by_hand(offline(tmp_path, **options))
    change = np.linalg.norm(forward_euler() - forward_euler(0))
    assert np.linalg.norm(result.values(step=-1) - forward_euler()) < 0.05 * change
    assert result.usage.shots == sum(sum(each.shots) for each in asked)


def test_the_error_holds_what_the_user_needs(tmp_path):
    needed = needs(call := offline(tmp_path))
    assert isinstance(needed, EvolutionError)
    assert str(needed.path) in str(needed)
    assert needed.shots == [2000] * len(needed.circuits)
    assert all(not c.parameters and c.count_ops()["measure"] == 1 for c in needed.circuits)
    with needed.path.with_name("circuits.qpy").open("rb") as file:
        assert qpy.load(file) == needed.circuits
    assert pickle.loads(pickle.dumps(needed)).circuits == needed.circuits
    before = files(tmp_path)
    assert needs(call).path == needed.path
    assert files(tmp_path) == before
    needed.path.write_text(json.dumps(counts_for(needed)))
    assert len(needs(call).result.times) == 2


def test_a_transpiler_writes_the_circuits(tmp_path):
    def native(circuit):
        return transpile(circuit, basis_gates=["r", "cz"], optimization_level=0)

    needed = needs(offline(tmp_path, transpiler=native))
    assert needed.circuits[0].count_ops().keys() == {"r", "cz", "measure"}


def test_a_backend_without_measurements_is_sent_offline():
    target = Target.from_configuration(["rz", "sx", "cx"], num_qubits=5)
    with pytest.raises(InputError, match=r"declares no measurement.*backend='offline'"):
        stepper(backend=BasicSimulator(target=target)).evolve(DRIFT)


def test_a_checkpoint_changes_nothing(tmp_path):
    resumed, _ = by_hand(offline(tmp_path / "a", checkpoint=tmp_path / "run.npz"))
    assert_same(offline(tmp_path / "a")(), resumed)


def test_a_steady_solve_asks_for_counts_too(tmp_path):
    problem = SteadyProblem("u - u_xx/40 = 1 + sin(2*pi*x)", Grid(x=Axis(0, 1, 3)))
    options = {"backend": "offline", "record": tmp_path, "shots": 10**6, "fit_tolerance": 1}
    result, _ = by_hand(lambda: VariationalSolver(RealZGRQFT(3, 1), **options).solve(problem))
    exact = 1 + np.sin(2 * np.pi * np.arange(8) / 8) / (1 + 64 * (2 - 2**0.5) / 40)
    assert np.allclose(result.values(), exact, atol=0.02)


@pytest.mark.parametrize("construction", ["folded", "readout", "pointwise"])
def test_fewer_shots_count_as_what_they_are(construction, tmp_path):
    options = {"num_timesteps": 1, "construction": construction}
    fewer, _ = by_hand(offline(tmp_path / "a", shots=8000, **options), 1 / 4)
    asked, _ = by_hand(offline(tmp_path / "b", shots=2000, **options))
    assert fewer.usage.shots == asked.usage.shots
    assert np.allclose(fewer.standard_errors["u"], asked.standard_errors["u"], rtol=1e-6)


SPELLINGS = {
    "plain": lambda k, n: f"{k:0{n}b}",
    "spaced": lambda k, n: " ".join(f"{k:0{n}b}"),
    "hexadecimal": lambda k, _: hex(k),
    "capitals": lambda k, _: f"0X{k:02X}",
    "binary": lambda k, _: bin(k),
}


@given(
    st.dictionaries(st.integers(0, 31), st.integers(2, 10**6), min_size=1),
    st.sampled_from(list(SPELLINGS.values())),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([int, float, str]),
    st.booleans(),
)
def test_every_spelling_reads_the_same(tmp_path_factory, counts, key, encoding, end, number, bare):
    path = tmp_path_factory.getbasetemp() / "spelled.json"
    table = {key(k, 5): number(n) for k, n in counts.items()}
    path.write_text(json.dumps(table if bare else [table], indent=1), encoding, newline=end)
    (histogram,) = read_counts(path, [5], [1000])
    assert dict(zip(*histogram, strict=True)) == counts


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[{"01": 5}]', "counts of 1 circuit, but this batch has 2"),
        ('[{"01": 5}, {"101": 5}]', "circuit 1 measures 2 bits, .* width of 3"),
        ('[{"01": 5}, {"1": 5}]', "leading zeros"),
        ('[{"0x4": 5}, {"01": 5}]', "circuit 0 measures 2 bits, .* width of 3"),
        ('[{"3": 5}, {"01": 5}]', "decimal"),
        ('[{"01": 0.25, "00": 0.75}, {"01": 5}]', "probabilities"),
        ('[{"01": 1.0}, {"01": 1.0}]', "probabilities"),
        ('[{"01": -3, "00": 9}, {"01": 5}]', "-3"),
        ('[{"01": NaN}, {"01": 5}]', "nan"),
        ('[{"01": true}, {"01": 5}]', "True"),
        ('[{"01": 5, "01": 6}, {"01": 5}]', "twice"),
        ('[{"01": 5}, {}]', "circuit 1 has no shots"),
        ('[{"01": 5}, null]', "circuit 1 needs a dict"),
        ('{"counts": [{"01": 5}, {"01": 5}]}', "must hold a list"),
        ("[{'01': 5}, {'01': 5}]", "not valid JSON"),
        ("__import__('os')", "not valid JSON"),
        ("", "it is empty"),
    ],
)
def test_a_mistake_is_named_with_its_file(text, cause, tmp_path):
    (path := tmp_path / "counts.json").write_text(text)
    with pytest.raises(InputError, match=f"counts.json.*{cause}"):
        read_counts(path, [2, 2], [100, 100])


def test_a_run_goes_on_once_its_counts_are_mended(tmp_path):
    needed = needs(call := offline(tmp_path, num_timesteps=1))
    tables = counts_for(needed)
    needed.path.write_text(json.dumps(tables[1:]))
    with pytest.raises(InputError, match="this batch has"):
        call()
    text = json.dumps([{hex(int(k, 2)): n for k, n in each.items()} for each in tables], indent=1)
    needed.path.write_bytes(codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode())
    result = call()
    needed.path.write_text(json.dumps(tables))
    assert_same(call(), result)


def test_another_runs_counts_are_refused_unless_trusted(tmp_path):
    other = needs(offline(tmp_path / "a", line("u_t = -0.3*u_x", "1 + cos(2*pi*x)", n=3)))
    needed = needs(call := offline(tmp_path / "b"))
    needed.path.write_text(json.dumps(counts_for(other)))
    with pytest.raises(InputError, match=r"counts\.json does not hold .* another run's"):
        call()
    needed.path.with_name("trusted").touch()
    assert needs(call).path != needed.path


@pytest.mark.parametrize("checkpoint", [None, "run.npz"])
def test_the_last_batchs_counts_are_refused(checkpoint, tmp_path):
    call = offline(tmp_path / "a", checkpoint=checkpoint and tmp_path / checkpoint, shots=10**4)
    first = needs(call)
    first.path.write_text(json.dumps(counts_for(first)))
    needs(call).path.write_text(first.path.read_text())
    with pytest.raises(InputError, match=r"they repeat .*step-0001"):
        call()


def test_counts_may_repeat_where_the_circuits_hardly_change(tmp_path):
    call = offline(tmp_path, line("u_t = -1e-4*u_x", "1 + sin(2*pi*x)", n=3))
    first = needs(call)
    first.path.write_text(json.dumps(counts_for(first)))
    needs(call).path.write_text(first.path.read_text())
    assert len(call().times) == 3


def test_reversed_bit_strings_are_refused(tmp_path):
    needed = needs(call := offline(tmp_path, construction="readout"))
    tables = [{key[::-1]: n for key, n in each.items()} for each in counts_for(needed)]
    needed.path.write_text(json.dumps(tables))
    with pytest.raises(InputError, match="each bit string reversed"):
        call()


def test_counts_that_change_are_missed_by_the_next_batch(tmp_path):
    _, (first, _) = by_hand(call := offline(tmp_path))
    first.path.write_text(json.dumps(counts_for(first, 1 / 2)))
    with pytest.raises(InputError, match=r"step-0002.* the earlier counts"):
        call()


@given(
    st.integers(1, 5),
    st.floats(0, 1),
    st.floats(0, 0.15),
    st.sampled_from([1, 30, 10**6]),
    st.integers(0, 1000),
)
def test_noise_raises_no_objection(bits, depolarizing, decay, shots, seed):
    rng = np.random.default_rng(seed)
    ideal = rng.dirichlet(np.full(2**bits, 0.2))
    noisy = ((1 - depolarizing) * ideal + depolarizing / 2**bits).reshape((2,) * bits)
    for axis in range(bits):
        misread = np.array([[1, chance := rng.uniform(0, decay)], [0, 1 - chance]])
        noisy = np.moveaxis(np.tensordot(misread, noisy, (1, axis)), 0, axis)
    parts = {"circuit": None, "angles": None, "probabilities": lambda: [ideal]}
    request = Request(key="", width=bits, measured=range(bits), shots=[shots], **parts)
    counts = Histogram.of(np.arange(2**bits), rng.multinomial(shots, noisy.ravel()))
    assert objection([Row(request, 0, shots, np.empty(0))], [counts]) is None


def test_nothing_but_a_run_is_measured_offline(tmp_path):
    cost = stepper(backend="offline", record=tmp_path).costs(DRIFT)["u"]
    with pytest.raises(InputError, match="serves only evolve and solve"):
        cost(np.ones(1 + RealZGRQFT(3, 1).num_parameters))
    assert stepper(backend="offline", record=tmp_path).estimate(DRIFT).shots
    assert not list(tmp_path.iterdir())
