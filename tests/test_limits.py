"""Sizes that nothing could hold are refused by name, in a process whose memory is capped."""

import subprocess
import sys

import pytest

PROGRAM = """
import resource
import qiskit_qvpde as qv
from qiskit_qvpde.library import *

resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, resource.RLIM_INFINITY))
large = qv.PDEProblem("u_t = u_xx", qv.Grid(x=qv.Axis(0, 1, 27)), "sin(2*pi*x)", (0, 1))
for call in (
    lambda: RealZGRQFT(10**9, 2),
    lambda: SpectralAnsatz((3, 10**9), 2),
    lambda: MatrixProductAnsatz(10**9, 2),
    lambda: UniversalLayeredAnsatz(4, 10**8),
    lambda: qv.VariationalTimeStepper(num_timesteps=10**400),
    lambda: qv.Grid(**{f"x{k}": qv.Axis(0, 1, 1) for k in range(70)}),
    lambda: qv.solve_classically(large, num_timesteps=8),
):
    try:
        call()
    except qv.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_absurd_sizes_are_refused_and_a_cap_on_memory_is_respected():
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=120, check=True
    )
    causes = [*["past the limit"] * 3, "fewer qubits or reps", "bits", "64 axes", "has 6.0 GiB"]
    for cause, message in zip(causes, run.stdout.splitlines(), strict=True):
        assert cause in message
