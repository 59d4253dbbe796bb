"""The command line, as a user types it."""

import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

from qiskit_qvpde import Axis, Grid, PDEProblem, PDEResult, VariationalTimeStepper, _cli, gallery
from qiskit_qvpde.gallery._case import Recipe
from qiskit_qvpde.library import SpectralAnsatz
from qiskit_qvpde.testing import IonQStandIn

KEYS = ("QISKIT_IONQ_API_TOKEN", "IONQ_API_KEY", "IONQ_API_TOKEN")


@pytest.fixture(autouse=True)
def small_cases(tmp_path, monkeypatch):
    """Work in an empty folder, with a case of three small steps and one that blows up."""
    monkeypatch.chdir(tmp_path)

    def add(name, equation, steps):
        problem = PDEProblem(equation, Grid(x=Axis(0, 2 * np.pi, 2)), "2 + sin(x)", (0, steps / 5))
        settings = {"ansatz": SpectralAnsatz(2, 2), "num_timesteps": steps}
        recipe = Recipe(name, "", lambda case: case(problem, scheme="forward_euler", **settings))
        monkeypatch.setitem(gallery._RECIPES, name, recipe)

    add("tiny", "u_t = u_xx", 3)
    add("runaway", "u_t = u**2", 50)


@pytest.fixture
def qvpde(capsys):
    """Run a command, and return its status, output and error output."""

    def run(command):
        try:
            status = _cli.main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def service():
    with IonQStandIn(seed=1) as stand_in:
        yield stand_in


@pytest.fixture
def keyless(service):
    """No key, while the client's address stays that of a stand-in."""
    with pytest.MonkeyPatch.context() as patch:
        for name in KEYS:
            patch.delenv(name, raising=False)
        yield


@pytest.fixture
def interrupt(monkeypatch):
    """Press Ctrl-C after the second step of the next run."""
    evolve = VariationalTimeStepper.evolve

    def press(step):
        if step.index == 2:
            monkeypatch.setattr(VariationalTimeStepper, "evolve", evolve)
            raise KeyboardInterrupt

    monkeypatch.setattr(
        VariationalTimeStepper, "evolve", lambda *a, **k: evolve(*a, **k, callback=press)
    )


def percent(output):
    return float(re.search(r"is (\S+) % from the classical", output)[1])


def spent(output):
    counts = re.search(r"([\d,]+) circuits(?:,| and) ([\d,]+) shots", output).groups()
    return tuple(int(count.replace(",", "")) for count in counts)


def files():
    return sorted(path.name for path in Path().iterdir())


def test_the_module_lists_every_case_and_passes_on_its_status():
    command = [sys.executable, "-m", "qiskit_qvpde"]
    lines = subprocess.check_output([*command, "list"], text=True).splitlines()
    assert [line.split()[0] for line in lines] == list(gallery.names()[:-2])
    assert all(len(line.split()) > 3 for line in lines)
    failed = subprocess.run([*command, "solve", "kpx"], capture_output=True, text=True)
    assert failed.returncode == 2
    assert re.fullmatch(r"qvpde: error: .*Did you mean 'kpz'.*\n", failed.stderr)


def test_solve_reports_the_error_beside_the_papers_and_saves_a_picture(qvpde):
    status, out, err = qvpde("solve kpz")
    assert (status, err) == (0, "")
    assert percent(out) < 0.001
    assert "(paper: 0.415 %)" in out
    assert "0.0241 % at the worst, step 0" in out
    assert "f on RealZGRQFT(" in out
    assert files() == ["kpz.png"]
    assert matplotlib.image.imread("kpz.png").std() > 0.01


@pytest.mark.parametrize("name", ["buckmaster", "black-scholes-2d", "schrodinger-poisson"])
def test_steps_cuts_a_run_short_and_drops_the_papers_figure(qvpde, name):
    status, out, err = qvpde(f"solve {name} --steps 2 --save run.npz --plot run.svg")
    assert (status, err) == (0, "")
    assert "paper:" not in out
    assert np.allclose(PDEResult.load("run.npz").times, gallery.load(name).reference().times[:3])
    assert files() == ["run.npz", "run.svg"]


def test_a_seed_reproduces_sampled_runs(qvpde):
    first, again, other = (qvpde(f"solve tiny --shots 1e4 --seed {s}")[1] for s in (1, 1, 2))
    assert first == again
    assert percent(first) != percent(other)


def test_a_dry_run_foretells_a_run_on_aer_and_writes_nothing(qvpde):
    command = "solve tiny --backend aer --shots 2000 --seed 1 --save run.npz"
    circuits, shots = spent(qvpde(f"{command} --dry-run")[1])
    assert files() == []
    status, out, _ = qvpde(command)
    assert (status, spent(out), shots) == (0, (circuits, shots), 2000 * circuits)
    assert 0 < percent(out) < 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--save missing/run.npz", "--save cannot write"),
        ("--save .", "--save cannot write"),
        ("--plot missing/run.png", "--plot cannot write"),
        ("--plot run.docx", "picture's extension"),
        ("--plot run", "picture's extension"),
        ("--checkpoint missing/run.npz", "--checkpoint cannot write"),
        ("--save run.npz --checkpoint ./run.npz", "its own file"),
        ("--backend aerr", "aer, ionq_simulator or a QPU"),
        ("--mitigate", "Add --shots or --backend"),
        ("--dry-run", "Add --shots or --backend"),
        ("--shot-budget 1e6", "Add --shots or --backend"),
        ("--shots 0", "whole number"),
        ("--shots 1.5", "whole number"),
        ("--shots inf", "whole number"),
        ("--steps 0", "1 to 3"),
        ("--steps 4", "1 to 3"),
        ("--seed -1", "seed must be a whole number"),
    ],
)
def test_a_mistake_is_refused_before_the_run(qvpde, monkeypatch, flags, words):
    monkeypatch.delattr(VariationalTimeStepper, "evolve")
    status, out, err = qvpde(f"solve tiny {flags}")
    assert (status, out, files()) == (2, "", [])
    assert words in err


def test_a_warning_prints_as_one_plain_line(qvpde):
    status, _, err = qvpde("solve tiny --shots 1 --seed 1")
    assert status == 0
    assert re.fullmatch(r"(qvpde: warning: .*\n)+", err)
    assert "noise" in err


def test_a_failed_run_saves_the_steps_so_far(qvpde):
    status, out, err = qvpde("solve runaway --save run.npz")
    assert status == 1
    assert err.splitlines()[-1].startswith("qvpde: error: u blew up")
    assert f"only the first {len(PDEResult.load('run.npz').times) - 1} steps" in out


def test_the_result_is_saved_before_plotting(qvpde, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full_disk)
    status, _, err = qvpde("solve tiny --save run.npz")
    assert status != 0
    assert "No space left" in err
    assert len(PDEResult.load("run.npz").times) == 4


def test_an_interrupted_run_resumes_from_its_checkpoint(qvpde, interrupt):
    command = "solve tiny --shots 1e4 --checkpoint steps.npz"
    status, _, err = qvpde(command)
    assert status == 130
    assert "same command again to resume from steps.npz" in err
    before = PDEResult.load("steps.npz").values()
    assert qvpde(command)[0] == 0
    after = PDEResult.load("steps.npz").values()
    assert (len(before), len(after)) == (3, 4)
    assert np.array_equal(after[:3], before)


def test_an_interrupt_without_a_checkpoint_names_the_flag(qvpde, interrupt):
    status, _, err = qvpde("solve tiny")
    assert status == 130
    assert "--checkpoint" in err


@pytest.mark.parametrize("name", ["ionq_simulator", "ionq_qpu.forte-1", "qpu.aria-1"])
def test_ionq_backends_run_through_the_client(qvpde, service, name):
    status, out, err = qvpde(f"solve tiny --backend {name} --seed 1")
    assert status == 0
    # Only Aria's gates leave more than 2 % of the field's variation.
    assert err.startswith("qvpde: warning: Unmitigated gate noise") if "aria" in name else not err
    assert {job.backend for job in service.jobs} == {name.removeprefix("ionq_")}
    assert percent(out) < 2
    assert service.token not in out


def test_mitigation_spends_shots_on_calibration(qvpde, service):
    command = "solve tiny --backend ionq_qpu.forte-1 --seed 1"
    status, out, _ = qvpde(f"{command} --mitigate")
    assert status == 0
    assert spent(out)[1] > spent(qvpde(f"{command} --dry-run")[1])[1]
    assert percent(out) < 1


def test_an_interrupted_ionq_run_pays_only_for_the_rest(qvpde, service, interrupt):
    command = "solve tiny --backend ionq_simulator"
    assert "submit only the rest" in qvpde(command)[2]
    sent = len(service.jobs)
    assert qvpde(command)[0] == 0
    assert len(service.jobs) == sent * 3 / 2


def test_a_run_over_budget_submits_nothing(qvpde, service):
    status, _, err = qvpde("solve tiny --backend ionq_qpu.forte-1 --shot-budget 1e4")
    assert (status, len(service.jobs)) == (2, 0)
    assert "10,000" in err


def test_a_missing_key_is_reported_before_a_provider_is_built(qvpde, keyless, monkeypatch):
    monkeypatch.setattr("qiskit_ionq.IonQProvider", None)
    status, out, err = qvpde("solve tiny --backend ionq_simulator")
    assert (status, out) == (2, "")
    assert "Set IONQ_API_KEY" in err


def test_a_dry_run_gives_the_bill_and_on_request_the_services_price(qvpde, service):
    status, out, _ = qvpde("solve tiny --backend ionq_qpu.forte-1 --price")
    assert (status, len(service.jobs), files()) == (0, 0, [])
    assert re.search(r"two-qubit gate-shots in \d+ jobs?; priced at [\d.]+ mock credits", out)


def test_a_price_needs_a_key(qvpde, keyless):
    status, _, err = qvpde("solve tiny --backend ionq_qpu.forte-1 --price")
    assert status == 2
    assert "Set IONQ_API_KEY" in err


def test_a_dry_run_needs_no_key(qvpde, service, keyless):
    status, out, err = qvpde("solve tiny --backend ionq_qpu.forte-1 --shots 500 --dry-run")
    assert (status, err, len(service.jobs), files()) == (0, "", 0, [])
    circuits, shots = spent(out)
    assert shots == 500 * circuits > 0


def test_a_steady_case_reports_its_eigenvalue_and_takes_no_steps(qvpde):
    status, out, err = qvpde("solve condensate --save ground.npz")
    assert (status, err) == (0, "")
    assert re.search(r"mu +19\.070", out)
    assert percent(out) < 0.01
    assert PDEResult.load("ground.npz").eigenvalue == pytest.approx(19.0705, rel=1e-4)
    assert files() == ["condensate.png", "ground.npz"]
    assert qvpde("solve bratu --steps 2")[0] == 2
    assert "circuits" in qvpde("solve poisson-neumann --shots 1e6 --dry-run")[1]


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit):
        _cli._parser().parse_args(["--version"])
    assert capsys.readouterr().out == f"qvpde {version('qiskit-qvpde')}\n"
