import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from examples import paper
from examples.benchmarks.workloads import fading_link

WAYS = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
every_way = pytest.mark.parametrize("moved", WAYS, ids=["copy", "deepcopy", "pickle"])


def build(members=None):
    x = tao.Decision(members or tao.sets.Binary(3), name="x")
    return tao.Problem(cp.Minimize(cp.sum_squares(x - 0.3)), [x[0] >= 0.5]), x


def stepped(problem):
    controller = problem.controller()
    for _ in range(50):
        controller.step()
    return controller


def in_a_worker():
    cp.Variable(), cp.Variable()  # Its ids are not those of the parent.
    problem = build()[0]
    return problem.solve(), problem.reference(), stepped(problem)


def test_a_spawned_worker_returns_answers_that_can_be_used(tmp_path):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        result, reference, controller = pool.submit(in_a_worker).result()
    problem, x = build()
    mean = result.schedule["x"].mean(axis=0)
    assert ((mean - 0.3) ** 2).sum() == pytest.approx(0.04, rel=1e-3)
    assert list(result.average) == ["x"]
    assert result.average[x] == pytest.approx(mean)
    assert reference.multipliers["constraint 1"] == pytest.approx(0.4, rel=1e-4)
    assert reference.multipliers[problem.constraints[0]] == pytest.approx(0.4, rel=1e-4)
    members, weights = reference.mixture()
    assert weights @ members["x"] == pytest.approx([0.5, 0.3, 0.3], abs=1e-5)
    assert problem.controller(start=result).step()[x].shape == (3,)
    assert controller.step()[x].tolist() == stepped(problem).step()[x].tolist()
    result.report().write(tmp_path / "gap.html")
    assert "0.5 &lt;= x[0]" in (tmp_path / "gap.html").read_text(encoding="utf-8")


@every_way
@pytest.mark.parametrize(
    "call",
    [
        lambda problem: problem.solve(),
        lambda problem: problem.run(10, 40, engine="direct"),
        lambda problem: problem.plan(10),
        lambda problem: stepped(problem).result(),
    ],
    ids=["solve", "run", "plan", "controller"],
)
def test_the_result_of_every_call_arrives_whole_without_its_oracle(call, moved):
    problem, x = build(tao.sets.Oracle(lambda cost: (cost < 0) * 1.0, 3))
    result, (floor,) = call(problem), problem.constraints
    other = moved(result)
    assert str(other) == str(result) == repr(moved(result.report()))
    np.testing.assert_array_equal(other.schedule[x], result.schedule[x])
    np.testing.assert_array_equal([slot["x"] for slot in other.slots()], result.schedule[x])
    assert other.multipliers[floor] == result.multipliers[floor]
    assert other.violations[floor] == result.violations[floor]


@every_way
def test_a_reference_on_a_set_that_cannot_pickle_still_gives_its_mixture(moved):
    class Square(tao.sets.DecisionSet):
        shape = (3,)

        def argmin(self, cost):
            return (cost < 0) * 1.0

        def hull(self, variable):
            return [variable >= 0, variable <= 1]

    members, weights = moved(moved(build(Square())[0].reference()).mixture())
    assert weights @ members["x"] == pytest.approx([0.5, 0.3, 0.3], abs=1e-5)


@every_way
def test_a_moved_controller_goes_on_alike_and_apart(moved):
    problem, x = fading_link(None)
    controller, draws = problem.controller(), np.arange(200) ** 2 // 7 % 2
    for draw in draws[:100]:
        controller.step({x: draw})
    controller.step({x: tao.sets.Points([[0, 0], [1.5, 1]])})
    other = moved(controller)
    assert other.result().optimum == controller.result().optimum is not None
    ahead = [other.step({x: draw})[x].tolist() for draw in draws[100:]]
    assert controller.steps == 101
    assert ahead == [controller.step({x: draw})[x].tolist() for draw in draws[100:]]


def test_a_long_schedule_stays_compact_with_its_scenarios():
    problem, x = fading_link()
    result = problem.run(100, 2_000_000)
    packed = pickle.dumps(result)
    assert len(packed) < 100_000
    other = pickle.loads(packed)
    np.testing.assert_array_equal(other.schedule["x"], result.schedule[x])
    np.testing.assert_array_equal(other.scenarios["x"], result.scenarios[x])


def test_a_replay_that_takes_another_path_is_refused():
    result = pickle.loads(pickle.dumps(paper.build()[0].run(10, 64, average="full")))
    *rest, last = result.schedule._slots.parts
    parts = (*rest, replace(last, V=1.01 * last.V))
    result.schedule._slots = replace(result.schedule._slots, parts=parts)
    with pytest.raises(tao.Error, match="cannot be replayed"):
        result.schedule["x"]


def test_an_object_that_only_shares_an_id_is_no_key_of_a_pickled_result():
    problem, x = build()
    result = pickle.loads(pickle.dumps(problem.solve()))
    assert cp.Variable(3, name="other", var_id=x.id) not in result.average


def test_the_papers_bounds_can_be_checked_on_a_pickled_run():
    problem = paper.build()[0]
    diagnosis, result = problem.diagnose(), problem.run(5000, 2**15)
    assert str(diagnosis.check(pickle.loads(pickle.dumps(result)))) == str(diagnosis.check(result))
