import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from small_cases import FEATURES, PAPER, WAVE, line

from qiskit_qvpde import FitWarning, InputError, Nevergrad, PDEResult, VariationalTimeStepper
from qiskit_qvpde.library import RealZGRQFT, UniversalLayeredAnsatz

DATA = Path(__file__).parents[1] / "data"
CASES = PAPER | FEATURES
PROBLEM = line(["w = u_x", "u_t = u_xx/20 + w**2/50"], WAVE, n=3)


def stepper(ansatz=None, **options):
    return VariationalTimeStepper(ansatz, **{"num_timesteps": 4, "fit_tolerance": 1} | options)


def assert_same(result, truth):
    assert np.array_equal(result.times, truth.times)
    assert (result.usage, result.problem.grid) == (truth.usage, truth.problem.grid)
    for name in truth.problem.fields:
        assert np.array_equal(result.values(name), truth.values(name))
    for name in truth.residuals:
        assert np.array_equal(result.residuals[name], truth.residuals[name])
        assert np.array_equal(result.standard_errors[name], truth.standard_errors[name])


def interrupt(stepper, path, at, problem=PROBLEM):
    def stop(step):
        if step.index == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stepper.evolve(problem, checkpoint=path, callback=stop)


@pytest.fixture
def saved(tmp_path):
    stepper().evolve(PROBLEM).save(tmp_path / "result.npz")
    return tmp_path / "result.npz"


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:The problem is ill-posed")
def test_a_result_loads_exactly(name, tmp_path):
    problem, ansatz, scheme = CASES[name]
    result = stepper(ansatz, scheme=scheme, num_timesteps=1).evolve(problem)
    result.save(tmp_path / "no suffix")
    loaded, field = PDEResult.load(tmp_path / "no suffix"), problem.fields[0]
    assert_same(loaded, result)
    assert Statevector(loaded.state(field).circuit) == Statevector(result.state(field).circuit)
    assert loaded.versions["numpy"] == np.__version__
    assert os.listdir(tmp_path) == ["no suffix"]


def test_a_version_1_file_still_opens_whole():
    result, truth = (
        PDEResult.load(DATA / "version_1.npz"),
        json.loads((DATA / "version_1.json").read_text()),
    )
    for name, (real, imag) in truth["values"].items():
        assert result.values(name) == pytest.approx(np.array(real) + 1j * np.array(imag), abs=1e-12)
    assert vars(result.usage) == truth["usage"]
    assert {name: type(a).__name__ for name, a in result.ansatz.items()} == truth["ansatz"]


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((DATA / "version_1_checkpoint.npz").read_bytes())
    problem, steps = PDEResult.load(path).problem, []
    result = stepper(RealZGRQFT(3, 1)).evolve(problem, checkpoint=path, callback=steps.append)
    assert [step.index for step in steps] == [3, 4]
    assert result.error(stepper(RealZGRQFT(3, 1)).evolve(problem)) < 1e-12


def test_a_truncated_or_damaged_file_is_refused(saved):
    content = saved.read_bytes()
    for size in np.linspace(0, len(content) - 1, 12).astype(int):
        saved.write_bytes(content[:size])
        with pytest.raises(InputError, match="truncated or damaged"):
            PDEResult.load(saved)
    position = content.index(b"parameters_0.npy") + 180
    saved.write_bytes(content[:position] + b"\xff\xff" + content[position + 2 :])
    with pytest.raises(InputError, match="truncated or damaged"):
        PDEResult.load(saved)


def test_a_foreign_newer_or_missing_file_is_refused(saved):
    arrays = dict(np.load(saved, allow_pickle=False))
    header = json.loads(arrays["header"].tobytes()) | {"version": 4}
    np.savez(saved, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(InputError, match="version 4, newer"):
        PDEResult.load(saved)
    for write in (
        lambda: saved.write_text("x,u\n0,1"),
        lambda: np.savez(saved, header=np.array([{}])),
    ):
        write()
        with pytest.raises(InputError, match="not a qiskit-qvpde result"):
            PDEResult.load(saved)
    with pytest.raises(InputError, match="text or a Path"):
        PDEResult.load(3)
    with pytest.raises(InputError, match="No such file"):
        PDEResult.load(saved.with_name("missing"))


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    content = saved.read_bytes()
    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(InputError, match="No space left"):
        PDEResult.load(saved).save(saved)
    assert saved.read_bytes() == content
    assert os.listdir(saved.parent) == [saved.name]


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "crank_nicolson"},
        {"ansatz": UniversalLayeredAnsatz(3, 2)},
        {"ansatz": UniversalLayeredAnsatz(3, 2), "shots": 10**6, "seed": 1},
        {"ansatz": RealZGRQFT(3, 1), "optimizer": Nevergrad(budget=30)},
        {
            "ansatz": RealZGRQFT(3, 1),
            "scheme": "forward_euler",
            "backend": AerSimulator(),
            "shots": 500,
            "seed": 1,
        },
    ],
    ids=["exact", "layered", "shots", "nevergrad", "aer"],
)
def test_a_run_resumes_bit_for_bit(options, tmp_path):
    path, steps = tmp_path / "run.npz", []
    interrupt(stepper(**options), path, 2)
    assert len(PDEResult.load(path).times) == 3
    for _ in range(2):
        result = stepper(**options).evolve(PROBLEM, checkpoint=path, callback=steps.append)
    assert [step.index for step in steps] == [3, 4]
    assert_same(result, stepper(**options).evolve(PROBLEM))


@pytest.mark.parametrize(
    ("equations", "initial"),
    [
        (["u_t = c + u_x**2/9", "c = u_x**3/99"], WAVE),
        (["u_t = v", "v_t = 9*u_xx"], {"u": WAVE, "v": 0}),
    ],
)
def test_shared_intermediates_and_coupled_fields_resume(equations, initial, tmp_path):
    problem, path = line(equations, initial, n=3), tmp_path / "run.npz"
    interrupt(stepper(), path, 2, problem)
    assert_same(stepper().evolve(problem, checkpoint=path), stepper().evolve(problem))


def test_a_resumed_run_repeats_the_warnings_of_its_earlier_steps(tmp_path):
    small, problem = stepper(RealZGRQFT(3, 1), fit_tolerance=0.02), line("u_t = 0", "x", n=3)
    for _ in range(2):
        with pytest.warns(FitWarning, match="initial data"):
            small.evolve(problem, checkpoint=tmp_path / "run.npz")


def test_an_unseeded_run_resumes_with_its_own_shots(tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    interrupt(stepper(shots=10**4), one, 1)
    two.write_bytes(one.read_bytes())
    assert_same(*(stepper(shots=10**4).evolve(PROBLEM, checkpoint=path) for path in (one, two)))


@pytest.mark.parametrize(
    ("options", "problem", "difference"),
    [
        ({"num_timesteps": 5}, PROBLEM, "num_timesteps"),
        ({"scheme": "crank_nicolson"}, PROBLEM, "scheme"),
        ({"shots": 100}, PROBLEM, "shots"),
        ({"ansatz": RealZGRQFT(3, 1)}, PROBLEM, "ansatz"),
        ({}, line(PROBLEM.equations, WAVE + " + 1e-9", n=3), "initial data"),
        ({}, line("u_t = u_xx", WAVE, n=3), "problem"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_untouched(
    options, problem, difference, tmp_path
):
    interrupt(stepper(), path := tmp_path / "run.npz", 2)
    content = path.read_bytes()
    with pytest.raises(InputError, match=f"differs in: .*{difference}"):
        stepper(**options).evolve(problem, checkpoint=path)
    assert path.read_bytes() == content


def test_a_saved_result_is_not_overwritten_as_a_checkpoint(saved):
    content = saved.read_bytes()
    with pytest.raises(InputError, match="not a checkpoint"):
        stepper().evolve(PROBLEM, checkpoint=saved)
    assert saved.read_bytes() == content


def test_a_process_killed_at_several_moments_resumes_bit_for_bit(tmp_path):
    program = """if True:
        import sys
        from qiskit_qvpde import *
        problem = PDEProblem("u_t = u_xx/9 - u*u_x", Grid(x=Axis(0, 6.3, 3)), "sin(x)", (0, 0.5))
        options = {"scheme": "forward_euler", "shots": 10**6, "seed": 7, "fit_tolerance": 1}
        stepper = VariationalTimeStepper(num_timesteps=150, **options)
        stepper.evolve(problem, checkpoint=sys.argv[1], callback=lambda _: print(flush=True))
    """
    path, reached = tmp_path / "run.npz", []
    for lines, delay in ((1, 0), (5, 0.001), (3, 0.0023), (9, 0.004)):
        with subprocess.Popen(
            [sys.executable, "-c", program, path], stdout=subprocess.PIPE
        ) as process:
            for _ in range(lines):
                assert process.stdout.readline()
            time.sleep(delay)
            process.kill()
        reached.append(len(PDEResult.load(path).times))
    assert reached == sorted(set(reached))
    assert reached[-1] < 151
    same, problem = (
        stepper(num_timesteps=150, scheme="forward_euler", shots=10**6, seed=7),
        PDEResult.load(path).problem,
    )
    assert_same(same.evolve(problem, checkpoint=path), same.evolve(problem))
