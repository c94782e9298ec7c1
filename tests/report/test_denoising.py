import json
import re

import cvxpy as cp
import pytest

import cvxtao as tao
from cvxtao.report.denoising import denoised, gap_parts
from cvxtao.results.result import summary_of
from cvxtao.sets import Binary, Box


def test_rounding_is_zero_for_people_and_exact_in_json(tmp_path):
    x = tao.Decision(Box(0, 1, 2), name="x")
    problem = tao.Problem(cp.Maximize(cp.sum(x)), [cp.sum(x) <= 0.3, x[0] <= 0.9])
    result = problem.evaluate([[0.1, 0.2]])
    assert 0 < result.violation < 1e-15
    assert "is at the optimum and keeps every constraint" in str(result)
    assert not re.search(r"\de-\d", re.sub("accurate to .*", "", str(result)))
    result.report().write(tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text())["violation"] == result.violation


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("row_unit", [1e-12, 1, 1e9])
def test_true_figures_stay_in_any_units_and_a_slack_row_has_no_price(unit, row_unit):
    on = tao.Decision(Binary())
    rows = [row_unit * on >= row_unit * 0.5, row_unit * on <= row_unit * 0.9]
    problem = tao.Problem(cp.Minimize(unit * cp.square(on)), rows)
    shown = denoised(summary_of(problem.evaluate([1, 0, 0, 0])))
    figures = [shown.gap / unit, shown.optimum / unit, shown.violation / row_unit]
    assert figures == pytest.approx([-0.1875, 0.25, 0.25], rel=1e-4)
    prices = shown.details.rows().multipliers
    assert prices[0] * row_unit / unit == pytest.approx(1, rel=1e-3)
    assert prices[1] == 0
    assert sum(gap_parts(shown)) / unit == pytest.approx(-0.1875, rel=1e-4)


def test_an_optimum_of_zero_is_shown_as_zero():
    on = tao.Decision(Binary())
    problem = tao.Problem(cp.Minimize(cp.square(on - 0.3)), [on <= 0.8])
    shown = denoised(summary_of(problem.plan(10)))
    assert (shown.value, shown.optimum, shown.bound, shown.gap) == (0, 0, 0, 0)
    assert shown.details.rows().multipliers.tolist() == [0]
    assert gap_parts(shown) == (0, 0, 0)


def test_rounding_inside_an_atom_is_zero_too():
    miss = cp.abs(cp.sum(tao.Decision(Box(0, 1, 2))) - 0.3)
    result = tao.Problem(cp.Minimize(miss), [miss <= 0]).evaluate([[0.1, 0.2]], reference=False)
    assert result.value > 0
    assert "e-17" not in str(result)


def test_a_huge_figure_does_not_hide_a_small_one():
    x = tao.Decision(Box(0, 1, 2))
    problem = tao.Problem(cp.Minimize(cp.sum(x)), [1e9 * x[0] >= 1e8, 1e-9 * x[1] >= 5e-10])
    shown = denoised(summary_of(problem.evaluate([[1e20, 0]])))
    assert (shown.optimum, shown.violation * 1e10) == pytest.approx((0.6, 5))
