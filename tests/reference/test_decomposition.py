import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.reference.certificate import Certifier
from cvxtao.reference.columns import Hulls
from cvxtao.reference.decomposition import method, structure
from cvxtao.reference.decomposition.newton import Newton
from cvxtao.sets.base import choices_of
from examples.benchmarks import workloads
from tests.crosscheck.judge import forced_decomposition
from tests.reference.many_choices import MODELS, Maker, built

INFEASIBLE = [name for name in MODELS if name.startswith("infeasible")]
#: Plain CVXPY needs these in ordinary units: the model to ask it, and the factor on its answer.
IN_UNITS = {"small objective": ("budgets", 1e-8), "large objective": ("budgets", 1e8)}
OWN_TESTS = [*INFEASIBLE, "forbidding cost", "one feasible point"]


@pytest.fixture
def only_decomposition():
    with forced_decomposition(), mock.patch.object(Hulls, "solve", side_effect=AssertionError):
        yield


@pytest.fixture
def small_batches(monkeypatch):
    """Make samples and threads come into play on small models."""
    monkeypatch.setattr(structure, "_BATCH", 1000)


@pytest.mark.usefixtures("only_decomposition")
@pytest.mark.parametrize("name", [name for name in MODELS if name not in OWN_TESTS])
def test_the_optimum_is_that_of_plain_cvxpy(name):
    plain, factor = IN_UNITS.get(name, (name, 1.0))
    expected = built(plain, 120, is_plain=True)[0].solve(cp.CLARABEL)
    found = built(name, 120)[0].reference()
    assert found.accuracy <= 1e-6
    assert found.value / factor == pytest.approx(expected, rel=2e-6, abs=1e-8)
    assert found.bound / factor == pytest.approx(expected, rel=2e-6, abs=1e-8)


@pytest.mark.usefixtures("only_decomposition", "small_batches")
@pytest.mark.parametrize("name", ["sorted", "giants", "rare row", "duplicates"])
def test_a_sample_does_not_mislead(name):
    expected = built(name, 1500, is_plain=True)[0].solve(cp.CLARABEL)
    assert built(name, 1500)[0].reference().value == pytest.approx(expected, rel=2e-6)


@pytest.mark.usefixtures("only_decomposition")
def test_masses_of_duplicates_are_recovered_at_once():
    with mock.patch.object(Certifier, "offer", autospec=True, side_effect=Certifier.offer) as offer:
        assert built("duplicates", 100_000)[0].reference().accuracy <= 1e-6
    assert offer.call_count == 1


@pytest.mark.usefixtures("only_decomposition")
def test_small_budgets_among_masses_of_ties_are_spent_at_once(monkeypatch):
    monkeypatch.setattr(structure, "_BATCH", 4000)
    random = np.random.default_rng(0)
    bids, budgets = random.lognormal(-1, 1, (10_000, 24)), np.geomspace(1e-3, 5e-2, 24)
    x = tao.Decision(tao.sets.OneHot(25))
    paid = tao.average(cp.multiply(tao.Signal(bids), x[:24]))
    problem = tao.Problem(cp.Maximize(cp.sum(paid)), [paid <= budgets])
    with mock.patch.object(Certifier, "offer", autospec=True, side_effect=Certifier.offer) as offer:
        found = problem.reference()
    assert found.value == pytest.approx(budgets.sum(), rel=1e-6)
    assert found.bound == pytest.approx(budgets.sum(), rel=1e-6)
    assert offer.call_count == 1


@pytest.mark.usefixtures("only_decomposition")
@pytest.mark.parametrize("name", INFEASIBLE)
def test_prices_that_rise_for_ever_prove_infeasibility(name):
    with pytest.raises(tao.InfeasibleError):
        built(name, 120)[0].reference()


@pytest.mark.usefixtures("only_decomposition")
def test_a_huge_cost_forbids_an_option():
    m = Maker(120, is_plain=True)
    gain, allowed = m.table(), m.mask()
    x = m.one_hot(allowed=allowed)
    expected = cp.Problem(cp.Maximize(m.means(x, gain).sum()), m.budgets(x) + m.hulls).solve()
    assert built("forbidding cost", 120)[0].reference().value == pytest.approx(expected, rel=2e-6)


def test_a_budget_with_no_room_leaves_the_thriftiest_options():
    m = Maker(120)
    use, gain = m.table(), m.table()
    with forced_decomposition():
        found = built("one feasible point", 120)[0].reference()
    assert found.value == pytest.approx(gain[np.arange(120), use.argmin(axis=1)].mean(), rel=2e-6)


def test_a_tangent_at_the_edge_of_a_domain_does_not_lift_the_bound():
    allowed = np.ones((100, 2), bool)
    allowed[0, 1] = False
    x = tao.Decision(tao.sets.OneHot((100, 2), allowed=allowed))
    problem = tao.Problem(cp.Maximize(cp.sqrt(1 - x[:, 0]).sum() + x[:, 0].sum()))
    with forced_decomposition(), mock.patch.object(Certifier, "offer", autospec=True) as offer:
        offer.side_effect = lambda _, __, bound, ___: bounds.append(bound) or 1 / 0
        bounds = []
        with pytest.raises(ZeroDivisionError):
            problem.reference()
    assert bounds[0] <= -(1 + 99 * 1.25)


def test_shares_outside_the_hull_have_an_excess():
    choices = choices_of(tao.sets.Assignment((3, 2), allowed=[[1, 1], [1, 1], [1, 0]]))
    inside = np.array([[1, 0, 0], [0, 0.5, 0.5], [0, 0, 1]])
    assert choices.excess(inside.ravel()) == 0
    for last in ([0, 0.5, 0.5], [0, 0, 0.9], [0.1, 0, 0.9], [-0.1, 0, 1.1], [np.nan, 0, 1]):
        assert choices.excess(np.r_[inside[:2].ravel(), last]) > 0.09


def test_it_is_chosen_for_many_choices_unless_a_solver_is_named():
    assert built("budgets", 1000)[0].reference().method == "decomposition"
    assert built("budgets", 100)[0].reference().method != "decomposition"
    assert built("budgets", 1000)[0].reference(solver="HIGHS").method != "decomposition"


def test_a_stall_falls_back_to_a_general_solver():
    expected = built("budgets", 1000)[0].reference().value
    with mock.patch.object(Newton, "ascend", side_effect=method.StalledError):
        found = built("budgets", 1000)[0].reference()
    assert found.method != "decomposition"
    assert found.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("name", ["ties", "log"])
def test_threads_change_no_digit(name, monkeypatch):
    answers = []
    for threads in ("1", "4"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        problem, (x,) = built(name, 1000)
        found = problem.reference()
        answers.append((found.value, found.bound, x.value.tobytes()))
    assert answers[0] == answers[1]


def test_a_time_limit_gives_a_true_bracket():
    expected = built("log", 1000)[0].reference().value
    with pytest.warns(tao.AccuracyWarning, match="stopped early"):
        found = built("log", 1000)[0].reference(time_limit=1e-9)
    assert found.value <= expected <= found.bound


def test_progress_changes_nothing():
    quiet, shown = (built("budgets", 1000)[0].reference(progress=on) for on in (False, True))
    assert quiet.value == shown.value == pickle.loads(pickle.dumps(shown)).value


def test_an_interrupt_before_any_point_is_raised():
    stop = mock.patch.object(Newton, "totals", side_effect=KeyboardInterrupt)
    with stop, pytest.raises(KeyboardInterrupt):
        built("budgets", 1000)[0].reference()


def test_an_interrupt_after_a_point_gives_a_bracket_that_is_not_kept():
    problem, offer = built("budgets", 1000)[0], Certifier.offer

    def interrupted(self, found, bound, name):
        offer(self, found, bound - 0.01, name)
        raise KeyboardInterrupt

    stop = mock.patch.object(Certifier, "offer", interrupted)
    with stop, pytest.warns(tao.AccuracyWarning, match="stopped early"):
        rough = problem.reference()
    assert rough.value - 1e-6 <= problem.reference().bound < rough.bound


def test_a_reference_is_kept_only_while_no_parameter_changes():
    gain, room = np.random.default_rng(0).random(5000), cp.Parameter(value=100.0)
    x = tao.Decision(tao.sets.Binary(5000))
    problem = tao.Problem(cp.Maximize(gain @ x), [x.sum() <= room])
    with mock.patch.object(Newton, "__init__", autospec=True, side_effect=Newton.__init__) as made:
        for count, runs in ((100, 1), (100, 1), (200, 2), (100, 3)):
            room.value = count
            assert problem.reference().value == pytest.approx(np.sort(gain)[-count:].sum())
            assert made.call_count == runs


@pytest.mark.parametrize("radius", [0.015, 1e-7], ids=["usual", "so narrow that prices stray"])
def test_screening_leaves_the_optimum_of_curved_choices_as_it_is(radius, monkeypatch):
    def optimum():
        data = workloads.jobs_data(6000)
        return workloads.many_choices(workloads.jobs_model, data)[0].reference()

    whole, screen, sizes = optimum(), method.screened, []
    monkeypatch.setattr(structure, "_BATCH", 4000)
    monkeypatch.setattr(method, "_RADIUS", radius)
    monkeypatch.setattr(method, "screened", lambda *a: sizes.append(screen(*a)) or sizes[-1])
    found = optimum()
    assert (found.method, found.value) == ("decomposition", pytest.approx(whole.value, rel=1e-6))
    assert sizes[0].fixed.size > 3000
