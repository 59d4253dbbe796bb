"""Each rule of the steady search, on a scripted sequence of moves that calls for it."""

from unittest.mock import MagicMock

import numpy as np
import pytest

from qiskit_qvpde import EvolutionError
from qiskit_qvpde._solvers.moves import Move
from qiskit_qvpde._solvers.steady_search import Progress, Search, most_iterations

BROKEN = EvolutionError("no fit")


def move(step, noise=0.0, correction=0.0, size=1.0, function_norm=0.0):
    return Move({"u": step * size}, noise, correction, function_norm, {"u": size})


class Script:
    """A search whose iterations propose given moves, for a field with a kinetic rate of 1."""

    def __init__(self, stage="newton", *, shots=False, eigenvalue=False, linear=False, **progress):
        self.moves = moves = MagicMock()
        moves.problem.eigenvalue = eigenvalue
        moves.plan.configure_mock(fields=["u"], is_linear=linear, is_homogeneous=False)
        moves.plan.is_degenerate = False
        moves.plan.dispersion.configure_mock(direction=1, normed=["u"], rate=lambda u: 1.0)
        moves.fitter.configure_mock(is_direct=not shots, is_measured=shots, unmet=False)
        moves.fitter.configure_mock(misfits={"u": 0.0}, adds_states=True)
        moves.fitter.sample.return_value = np.array([-1.0, 1.0])
        moves.distances.return_value = ({"u": 1e-4}, {})
        self.search = Search(moves, bound=-100.0)
        shifts = {"shift": 1.0, "first_shift": 1.0} if stage != "newton" else {}
        self.search.progress = Progress(stage, **shifts | progress)

    def after(self, *moves):
        for each in moves:
            if not self.search.is_over:
                self.moves.propose.return_value = each
                self.search.iterate()
        return self.search.progress


def falling(first, ratio, count, **facts):
    return [move(first * ratio**k, **facts) for k in range(count)]


@pytest.mark.parametrize(("second", "length"), [(2, 0.25), (1000, 0.1)])
def test_a_newton_step_that_overshoots_is_cut_by_its_nonlinearity(second, length):
    assert Script().after(move(1), move(second)).step_length == pytest.approx(length)


def test_a_cut_step_grows_back_by_stages():
    assert Script().after(move(1), BROKEN, BROKEN, move(0.9)).step_length == pytest.approx(0.04)


def test_a_step_as_short_as_rounding_is_taken_whole():
    assert Script().after(move(1e-3), BROKEN, BROKEN, move(1e-5)).step_length == 1


def test_noise_is_not_taken_for_an_overshoot():
    progress = Script(shots=True).after(move(0.05, 0.01), move(0.1, 0.01))
    assert progress.step_length == 1


def test_early_steps_may_be_cut_far_before_the_fields_relax():
    script = Script()
    assert script.after(move(1), *[BROKEN] * 3).stage == "newton"
    assert (script.after(BROKEN, BROKEN).stage, script.after().has_folded) == ("relax", False)


def test_a_late_step_that_must_be_short_has_met_a_fold():
    progress = Script().after(*falling(1, 0.4, 10), *[BROKEN] * 3)
    assert (progress.stage, progress.has_folded) == ("relax", True)


def test_newtons_method_gives_way_when_it_only_crawls():
    assert Script().after(*falling(1, 0.99, 51)).stage == "relax"


def test_a_sampled_linear_fit_is_resumed_only_while_that_helps_and_only_a_few_times():
    script = Script(shots=True, linear=True)
    script.moves.fitter.misfits = {"u": 0.005}
    assert script.after(*[move(0.5, 0.01)] * 4).stage == "newton"
    assert script.after(move(0.5, 0.01)).stage == "done"
    assert most_iterations(script.moves.plan, 200) == 5
    met = Script(shots=True, linear=True)
    met.moves.fitter.misfits = {"u": 0.002}
    assert met.after(move(0.5, 0.01)).stage == "done"


def test_long_moves_that_are_all_noise_end_the_search():
    assert Script(shots=True).after(*[move(0.5, 0.6)] * 11).failure == "noise"


def test_moves_that_barely_shrink_at_the_level_of_rounding_end_the_search():
    assert Script().after(*falling(1e-8, 0.99, 3)).stage == "done"


@pytest.mark.parametrize(("step", "shift"), [(1e-3, 1 / 3), (0.2, 0.6), (0.5, 0.9), (2, 1)])
def test_the_shift_falls_the_faster_the_shorter_the_move(step, shift):
    assert Script("relax").after(move(step)).shift == pytest.approx(shift)


@pytest.mark.parametrize(("growth", "shift"), [(1.3, 1), (2.025, 2.25), (2.9, 4), (10, 4)])
def test_the_shift_holds_and_then_rises_as_the_residual_grows(growth, shift):
    assert Script("relax", rate=0.1).after(move(0.1 * growth)).shift == pytest.approx(shift)


def test_growth_at_the_level_of_rounding_does_not_hold_the_shift():
    assert Script("relax", rate=1e-8).after(move(2e-8)).shift < 1


def test_a_wild_move_is_taken_again_but_not_for_ever():
    script = Script("relax", rate=0.01)
    assert [script.after(move(1)).retries for _ in range(3)] == [1, 2, 0]
    assert Script("relax", rate=0.001).after(move(0.01)).retries == 0
    assert Script("relax", eigenvalue=True).after(move(0.85)).retries == 1


def test_a_shift_that_has_passed_the_eigenvalue_is_raised():
    script = Script("relax", eigenvalue=True)
    script.moves.plan.is_homogeneous = True
    assert script.after(move(0.01, correction=-2)).shift == 4


def test_the_shift_stays_where_the_moves_already_shrink_fast():
    assert Script("relax", distances={"u": 1.0}).after(move(1e-3)).shift == 1


def test_past_a_fold_the_fictitious_steps_stay_short_while_the_field_wanders():
    def shift_after(step, last=0.1, shift=0.04):
        script = Script("relax", has_folded=True, shift=shift, distances={"u": last})
        return script.after(move(step)).shift / shift

    assert shift_after(0.09) == 1
    assert max(shift_after(0.05), shift_after(0.009, 0.01), shift_after(0.09, shift=0.1)) < 1


def test_short_moves_under_a_large_shift_are_not_convergence():
    stalled = {"shortest": 1e-9, "stale": 5, "rate": 1e-9}
    assert Script("relax", least_shift=1, shots=True, **stalled).after(move(0.01, 0.02)).stage == (
        "relax"
    )
    settled = Script("relax", shift=0.03, shots=True, **stalled)
    assert settled.after(move(0.01, 0.02)).stage == "average"


@pytest.mark.parametrize(
    ("options", "shift", "proposed"),
    [
        ({}, 1.4e-7, move(0.1)),
        ({"shots": True}, 0.04, move(0.1, 0.01)),
        ({"shots": True, "eigenvalue": True}, 0.4, move(0.1, 0.01)),
        ({"shots": True, "eigenvalue": True}, 2, move(0.2, 0.3, correction=0.2)),
    ],
)
def test_the_shift_falls_no_lower_than_rounding_or_noise_allows(options, shift, proposed):
    progress = Script("relax", shift=shift, staged=5, **options).after(proposed)
    assert progress.shift == shift + proposed.correction


@pytest.mark.parametrize(("size", "failure"), [(1, "stall"), (100, "growth")])
def test_moves_that_never_shrink_at_the_least_shift_fail(size, failure):
    script = Script("relax", shift=1e-7, first_size=1.0)
    assert script.after(*[move(0.1, size=size)] * 15).failure == failure


@pytest.mark.parametrize(("has_folded", "count"), [(False, 6), (True, 3)])
def test_a_shift_that_must_keep_rising_means_that_the_field_runs_away(has_folded, count):
    progress = Script("relax", has_folded=has_folded, distances={"u": 1.0}).after(*[BROKEN] * 9)
    assert (progress.failure, progress.count) == ("growth", count)


def test_the_distance_left_is_the_sum_of_a_geometric_tail_up_to_a_limit():
    assert Script("relax", distances={"u": 0.2}).after(move(0.1)).remaining == pytest.approx(0.1)
    assert Script("relax", distances={"u": 0.01}).after(move(0.01)).remaining == pytest.approx(0.1)


def test_the_first_shift_clears_the_eigenvalues_lower_bound():
    assert Script(eigenvalue=True).after(BROKEN).shift == 6


def averaged(eigenvalues, step=0.01):
    script = Script("average", shots=True, eigenvalue=True)
    for value in eigenvalues:
        script.after(move(step, 0.01, correction=value - script.after().eigenvalue))
    return script.after()


def test_an_average_starts_again_while_its_eigenvalue_drifts():
    assert averaged(np.arange(10.0)).stage == "average"
    steady = averaged([1, 2] * 5)
    assert (steady.stage, steady.eigenvalue) == ("done", pytest.approx(1.5))


def test_an_average_of_long_moves_fails():
    assert averaged([1], step=0.5).failure == "noise"
