"""Over a hundred sets side by side are read in bulk, which must lose none of their members."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxtao import sets
from cvxtao.sets import choices
from cvxtao.sets.joint import Joint


def extent_of_first_entry(members):
    joint = Joint([members, *[sets.Binary()] * 200])
    lower, upper = joint.extent(sp.eye_array(1, joint.size, format="csr"))
    return lower[0], upper[0]


@pytest.mark.parametrize("far", [-1e17, -1e12, 1e12, 1e17])
def test_a_huge_member_does_not_push_a_small_one_out_of_the_box(far):
    for members in (sets.Points([far, 0.3]), sets.Box(min(far, 0.3), max(far, 0.3))):
        lower, upper = extent_of_first_entry(members)
        assert lower <= min(far, 0.3) < max(far, 0.3) <= upper


def test_an_entry_that_cannot_vary_has_no_width():
    assert extent_of_first_entry(sets.Points([[0.3, 1], [0.3, 2]])) == (0.3, 0.3)


def test_the_box_holds_what_each_scenario_offers_and_not_only_the_mean():
    chance = sets.Scenarios([sets.Points([0, 1]), sets.Points([8, 9])], [0.5, 0.5])
    assert extent_of_first_entry(chance) == (0, 9)


def test_too_much_to_hold_at_once_is_taken_set_by_set(monkeypatch):
    monkeypatch.setattr(choices, "_MOST_PRODUCTS", 1)
    assert extent_of_first_entry(sets.Points(np.arange(2, 9))) == (2, 8)
