import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples import paper


def test_the_report_has_every_figure_and_both_sides_of_each_constraint():
    text = str(paper.build()[0].run(10, 1))
    rows = {
        line.split()[0]: line.split()[1:] for line in text.splitlines() if line.startswith("  ")
    }
    assert text.startswith("Completed after 1 step: the schedule is 100% from the optimum")
    shown = [rows[name][0] for name in ("status", "value", "optimum", "gap", "violation")]
    assert shown == ["completed", "0", "1.25", "-1.25", "1.5"]
    assert float(rows["bound"][0]) <= 1.25
    assert rows["#2"][-5:] == ["1.5", "<=", "0", "1.5", "0.15"]


def test_a_big_constraint_shows_its_worst_rows_on_one_screen():
    x, need = tao.Decision(tao.sets.Binary((50, 40))), np.full((50, 40), -0.5)
    need[17, 23] = 0.5
    lines = str(tao.Problem(cp.Minimize(cp.sum(x)), [x >= need]).run(10, 1)).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    assert next(line for line in lines if "#1" in line).split()[:2] == ["#1[17,", "23]"]
    assert "of 2,000 rows" in lines[-1]
