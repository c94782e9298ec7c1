import numpy as np
import pytest

import cvxtao as tao
from cvxtao import sets


def test_ties_go_to_the_lowest_level_and_the_first_point():
    assert sets.Grid([5, -2, 3], 2).argmin([0, 0]).tolist() == [-2, -2]
    assert sets.Points([[1, 0], [0, 1]]).argmin([1, 1]).tolist() == [1, 0]
    assert sets.OneHot(3).argmin([2, 1, 1]).tolist() == [0, 1, 0]
    assert not sets.Assignment((2, 2)).argmin(np.zeros((2, 2))).any()


def test_a_box_holds_its_inside():
    box = sets.Box([0, -1], 2)
    assert box.shape == (2,)
    assert box.contains([0.3, -0.7])
    assert not box.contains([2.1, 0])
    assert box.argmin([-1, 1]).tolist() == [2, -1]


def test_a_grid_is_never_enumerated():
    assert sets.Grid(range(1000), 100_000).argmin(-np.ones(100_000)).min() == 999


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sets.Points([]), "empty"),
        (lambda: sets.Grid([]), "empty"),
        (lambda: sets.Binary(0), "empty"),
        (lambda: sets.Box(1, 0), "empty"),
        (lambda: sets.Assignment((3, 2), exact=True), "empty"),
        (lambda: sets.Points([[0, 1], [np.nan, 1]]), r"NaN at index \[1, 0\]"),
        (lambda: sets.Box(0, np.inf), "infinity"),
        (lambda: sets.Points([[0, 1], [2]]), "different lengths"),
        (lambda: sets.Assignment((3, 2), column_capacity=[1, 1, 1]), "does not fit"),
        (lambda: sets.Assignment((3, 2), row_capacity=0.5), "whole numbers"),
    ],
)
def test_a_set_that_cannot_be_used_says_why(make, words):
    with pytest.raises(tao.ModelError, match=words):
        make()


def test_a_subclass_needs_only_shape_and_argmin():
    class Signs(sets.DecisionSet):
        shape = (2,)

        def argmin(self, cost):
            return np.where(cost < 0, 1, -1)

    assert Signs().contains([1, -1]) is True
    assert Signs().contains([2, 0]) is False
    assert Signs().contains([0, 0]) is None
    assert Signs().hull(None) is None
