"""One run at a time on a checkpoint, and what a killed one leaves."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import numpy as np
import pytest

from qiskit_qvpde import Axis, Grid, InputError, PDEProblem, PDEResult, VariationalTimeStepper

HEAT = PDEProblem("u_t = u_xx/50", Grid(x=Axis(0, 1, 3)), "sin(2*pi*x)", (0, 0.5))
# Dies while it saves its second step, with the lock held and a scratch file open.
KILLED = """
import os, sys, numpy as np
from qiskit_qvpde import *
def die_in_next_save(step):
    np.savez = lambda *_, **__: os._exit(9)
problem = PDEProblem("u_t = u_xx/50", Grid(x=Axis(0, 1, 3)), "sin(2*pi*x)", (0, 0.5))
stepper = VariationalTimeStepper(num_timesteps=3, shots=10**6, seed=1)
stepper.evolve(problem, checkpoint=sys.argv[1], callback=die_in_next_save)
"""


def stepper(**options):
    return VariationalTimeStepper(**{"num_timesteps": 3, "shots": 10**6, "seed": 1} | options)


def test_of_two_runs_that_start_together_one_is_refused(tmp_path):
    path, start, refused = tmp_path / "run.npz", Barrier(2), Event()
    (link := tmp_path / "link.npz").symlink_to(path)

    def run(seed, name):
        start.wait()
        try:
            return stepper(seed=seed).evolve(
                HEAT, checkpoint=name, callback=lambda _: refused.wait(20)
            )
        except InputError as error:
            refused.set()
            return error

    with ThreadPoolExecutor(2) as pool:
        error, result = sorted(pool.map(run, (1, 2), (path, link)), key=lambda r: type(r).__name__)
    assert "A checkpoint serves one run at a time" in str(error)
    assert np.array_equal(PDEResult.load(path).values(), result.values())


def test_a_killed_run_resumes_with_its_permissions_and_no_stray_file(tmp_path):
    path = tmp_path / "run.npz"
    assert subprocess.run([sys.executable, "-c", KILLED, path], check=False).returncode == 9
    assert (len(os.listdir(tmp_path)), len(PDEResult.load(path).times)) == (3, 2)
    path.chmod(0o640)
    mode = stat.S_IMODE(path.stat().st_mode)
    resumed = stepper().evolve(HEAT, checkpoint=path)
    assert np.array_equal(resumed.values(), stepper().evolve(HEAT).values())
    assert (os.listdir(tmp_path), stat.S_IMODE(path.stat().st_mode)) == (["run.npz"], mode)


def test_a_run_that_raises_frees_its_checkpoint(tmp_path):
    with pytest.raises(ZeroDivisionError):
        stepper().evolve(HEAT, checkpoint=tmp_path / "run.npz", callback=lambda _: 1 / 0)
    assert len(stepper().evolve(HEAT, checkpoint=tmp_path / "run.npz").times) == 4


def test_an_option_that_the_first_run_left_out_still_tells_runs_apart(tmp_path):
    stepper().evolve(HEAT, checkpoint=tmp_path / "run.npz")
    with pytest.raises(InputError, match="differs in: allocate_shots"):
        stepper(allocate_shots=True).evolve(HEAT, checkpoint=tmp_path / "run.npz")
