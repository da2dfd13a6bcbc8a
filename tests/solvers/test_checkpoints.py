import tracemalloc

import numpy as np
import pytest
from checkpoint_schedules.multistage import optimal_steps_binomial
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_adjoint as fa
from fem_adjoint.solvers.checkpoints import Histories


class Squares:
    """The run whose row k is (k + 1)², by a recurrence in the two rows before."""

    windows = 0

    def __call__(self, window, first):
        self.windows += 1
        for place in range(window.shape[1] - 2):
            window[:, place + 2] = 2 * window[:, place + 1] - window[:, place] + (2 if first + place else 1)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(rows=st.integers(3, 300), fields=st.integers(20, 400), levels=st.integers(1, 2))
def test_any_budget_gives_the_run_backward(rows, fields, levels):
    histories = Histories(rows, 1, 1, 8 * fields)
    found = [window[-1, 2:, 0].copy() for _, window in histories.backward(Squares(), fields=levels)]
    np.testing.assert_array_equal(np.concatenate(found[::-1]), (1 + np.arange(rows)) ** 2)


def test_checkpoints_keep_to_the_budget_and_recompute_the_least():
    histories, advance, budget = Histories(400, 5000, 5000, 8 * 5000 * 30), Squares(), 8 * 5000 * 30
    tracemalloc.start()
    for _ in histories.backward(advance):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget
    assert advance.windows == optimal_steps_binomial(400, 6)


def test_shots_that_fit_are_kept_and_a_new_solution_takes_their_place():
    histories, advance, old, new = Histories(1000, 1, 1, 8 * 4700), Squares(), object(), object()
    assert histories.fit(3) and not histories.fit(4)

    def runs(token, shots):
        advance.windows = 0
        for shot in shots:
            histories.whole((token, shot), advance)
        return advance.windows // len(histories.spans)

    assert [runs(old, range(5)), runs(old, range(5))] == [5, 2]
    assert [runs(new, range(3)), runs(new, range(3)), runs(old, [0])] == [3, 0, 1]


def test_a_budget_of_a_few_fields_is_refused():
    with pytest.raises(fa.InputError, match="takes at least 16,000"):
        Histories(10, 100, 100, 5000)
