import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxtao as tao
from examples import gpu_sharing, paper
from tests.checks import PAPER_ROWS, plainly_solved


@pytest.mark.parametrize(
    ("quadratic", "redundant", "shape"),
    [
        (False, False, "polyhedral"),
        (True, False, "smooth"),
        (False, True, "neither"),
        (True, True, "neither"),
    ],
)
def test_the_papers_four_problems_are_classed_as_it_says(quadratic, redundant, shape):
    diagnosis = paper.build(quadratic, redundant)[0].diagnose()
    assert (diagnosis.unique.value, diagnosis.shape.value) == (not redundant, shape)
    corner = PAPER_ROWS[: 2 + redundant] @ [3, 3, 1]
    assert (diagnosis.C.value, diagnosis.C.kind) == (pytest.approx(corner @ corner), "exact")
    assert diagnosis.slater_margin.value == pytest.approx(corner.min())
    assert diagnosis.M.value == pytest.approx(np.hypot(6, 6) if quadratic else np.sqrt(5))


def test_the_curvature_of_the_quadratic_dual_is_found_but_only_as_an_estimate():
    problem, _ = paper.build(quadratic=True)
    diagnosis, A = problem.diagnose(), PAPER_ROWS[:2, :2]
    assert diagnosis.L_s.value == pytest.approx(np.linalg.eigvalsh(A @ A.T)[0] / 4, rel=1e-2)
    assert (
        diagnosis.L_s.kind
        == diagnosis.check(problem.run(5000, 2**15)).steady_gap.kind
        == "estimate"
    )
    assert diagnosis.check(problem.run(1, 100)).steady_gap.kind == "does not apply"


def test_the_polyhedral_slope_holds_against_the_dual_in_closed_form():
    slope = paper.build()[0].diagnose().L_p
    moves = np.random.default_rng(0).normal(size=(20_000, 4)) * 1e-3
    w, z = moves[:, :2] + [2 / 3, 1 / 6], moves[:, 2:]
    reduced = [1.5, 1] - w @ PAPER_ROWS[:2, :2] - z
    dual = (
        1.5 * w.sum(axis=1)
        + 3 * np.minimum(z, 0).sum(axis=1)
        + 3 * np.minimum(reduced, 0).sum(axis=1)
    )
    least = ((1.25 - dual) / np.linalg.norm(moves, axis=1)).min()
    assert slope.kind == "proven bound"
    assert least / 3 <= slope.value <= least


def test_the_lipschitz_bounds_do_not_apply_to_logs_that_reach_zero():
    problem, _ = gpu_sharing.build(
        np.array(list(gpu_sharing.SPEEDS.values())), [1, 1, 1], fair=True
    )
    diagnosis = problem.diagnose()
    for figure in (
        diagnosis.M,
        diagnosis.budget(0.1).full_steps,
        diagnosis.check(problem.run(10, 50)).gap,
    ):
        assert (figure.value, figure.kind) == (None, "does not apply")
        assert "`log` is not Lipschitz" in str(figure)


def test_what_cannot_be_said_is_left_unsaid():
    x, t = tao.Decision(tao.sets.Box(1, 2, 2)), cp.Variable()
    assert tao.Problem(cp.Maximize(cp.geo_mean(x))).diagnose().M.kind == "unknown"
    assert tao.Problem(cp.Minimize(t), [t >= x]).diagnose().C.kind == "does not apply"
    tight = tao.Problem(cp.Minimize(x[1]), [x[0] >= 2]).diagnose()
    assert (tight.slater_margin.value, tight.D.kind, tight.unique.value) == (
        0,
        "does not apply",
        False,
    )


def test_the_transient_ends_at_the_first_slot_inside_the_radius():
    problem, x = paper.build()
    found = problem.diagnose().check(problem.run(5000, 2**14))

    def distance(steps):
        result = problem.run(5000, steps, reference=False)
        w = [result.multipliers[c] for c in problem.constraints]
        return np.linalg.norm(np.r_[w, result.prices[x]] - [2 / 3, 1 / 6, 0, 0])

    slot = found.transient_end.value
    assert distance(slot) <= found.radius.value < distance(slot - 1)


def test_the_budget_is_enough():
    problem, _ = paper.build()
    budget = problem.diagnose().budget(0.1)
    for average, steps in (("full", budget.full_steps), ("staggered", budget.staggered_steps)):
        result = problem.run(budget.V.value, steps.value, average=average)
        assert steps.is_proven
        assert max(result.gap, result.violation) <= 0.1
    assert (budget.paper_V.value, budget.paper_steps.kind) == (10, "estimate")


def test_the_bounds_are_for_a_run_of_the_same_model():
    problem, _ = paper.build()
    diagnosis = problem.diagnose()
    assert "affine image" in diagnosis.check(problem.solve()).gap.note
    with pytest.raises(ValueError, match="another model"):
        diagnosis.check(paper.build(quadratic=True)[0].run(1, 1))


ATOMS = [
    cp.sum, cp.max, cp.norm1, cp.sum_squares, cp.norm, cp.log_sum_exp,
    lambda u: cp.sum(cp.exp(u / 3)), lambda u: cp.sum(cp.huber(u)),
    lambda u: -cp.sum(cp.log(u + 20)),
    lambda u: cp.square(cp.pos(cp.max(u))),
]  # fmt: skip


def random_problem(seed):
    random = np.random.default_rng(seed)
    points = random.integers(-2, 3, (5, 2)) + random.normal(size=(5, 2)) / 10
    x = tao.Decision(tao.sets.Points(points), extended=[None, (-3, 3)][seed % 2])
    pool = ATOMS[:3] if seed % 3 else ATOMS
    f, g = (
        pool[random.integers(len(pool))](random.normal(size=(2, 2)) @ x + 0.3) for _ in range(2)
    )
    x.value = points.mean(axis=0)
    objective = cp.Minimize(f) if seed % 5 else cp.Maximize(-f)
    return tao.Problem(objective, [g <= g.value + 0.1]), x, random


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_nothing_observed_exceeds_a_proven_bound(seed):
    problem, x, random = random_problem(seed)
    diagnosis = problem.diagnose()
    for V, average in itertools.product((1.5, 40), ("full", "staggered", 97)):
        result = problem.run(V, 600, average=average, reference=False)
        guarantees = diagnosis.check(result)
        assert guarantees.gap.is_proven
        for figure in vars(guarantees).values():
            if figure.is_proven and figure.observed is not None:
                assert figure.observed <= figure.value + 1e-6
        assert max(entry.multiplier_norm for entry in result.history) <= diagnosis.D.value
    ends, values = random.uniform(*x.set.bounds(), (20, 2)), []
    for x.value in ends:
        values.append([problem.objective.value, problem.constraints[0].expr.value])
    assert (
        np.abs(np.diff(values, axis=0)).max(axis=1)
        <= diagnosis.M.value * np.linalg.norm(np.diff(ends, axis=0), axis=1) + 1e-9
    ).all()


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_each_step_moves_towards_the_optimal_multipliers_as_the_lemma_says(seed):
    problem, x, _ = random_problem(seed)
    reference, C, V = problem.reference(), problem.diagnose().C.value, 25.0
    peak = np.r_[reference.multipliers[problem.constraints[0]], reference.prices[x]]
    optimum = reference.value * (1 if isinstance(problem.objective, cp.Minimize) else -1)
    subproblem, now, result = problem.subproblem(), np.zeros(3), None
    for _ in range(12):
        subproblem.param_dict["w"].value, subproblem.param_dict["z"].value = now[:1], now[1:]
        dual = plainly_solved(subproblem) + (x.set.points @ now[1:]).min()
        result = problem.run(V, 1, start=result, reference=False)
        after = np.r_[result.multipliers[problem.constraints[0]], result.prices[x]]
        limit = np.sum((now - peak) ** 2) + 2 / V * (dual - optimum) + 2 * C / V**2
        assert np.sum((after - peak) ** 2) <= limit + 1e-6
        now = after
