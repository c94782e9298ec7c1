import errno
import itertools
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from tempfile import SpooledTemporaryFile

import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.base import internals
from cvxtao.engines.direct import backends
from examples import paper
from examples.benchmarks.workloads import WORKLOADS


def with_oracle(argmin):
    x = tao.Decision(tao.sets.Oracle(argmin, 2, bounds=(0, 1)))
    return tao.Problem(cp.Minimize(cp.sum_squares(x - [0.3, 1 / np.pi]))), x


def assert_holds_the_work(partial, x):
    assert partial.status == "interrupted"
    np.testing.assert_allclose(partial.schedule[x].mean(axis=0), partial.average[x])


@pytest.mark.parametrize(
    ("later", "words"),
    [(lambda cost: 1 / 0, "ZeroDivisionError"), (lambda cost: cost > 0, "returned before costs")],
)
def test_an_oracle_that_goes_wrong_in_mid_run_leaves_the_work_so_far(later, words):
    calls = itertools.count()
    problem, x = with_oracle(lambda cost: cost < 0 if next(calls) < 500 else later(cost))
    with pytest.raises(tao.OracleError, match=words) as caught:
        problem.run(10, 10_000, reference=False)
    assert 300 < caught.value.partial.steps < 500
    assert_holds_the_work(caught.value.partial, x)


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_an_oracle_that_maximises_is_caught_with_or_without_bounds(bounds):
    x = tao.Decision(tao.sets.Oracle(lambda cost: np.eye(3)[cost.argmax()], 3, bounds=bounds))
    problem = tao.Problem(cp.Minimize(x @ [1, 2, 3]))
    for _ in range(2):
        with pytest.raises(tao.OracleError, match="minimise"):
            problem.reference()


def test_an_error_in_a_callback_is_the_callers_own():
    with pytest.raises(FileNotFoundError):
        paper.build()[0].solve(callback=lambda _: open("no/such/log"))  # noqa: SIM115


def test_an_oracle_may_reuse_its_output_and_spoil_its_input():
    output = np.zeros(2)

    def careless(cost):
        output[:] = cost < 0
        cost[:] = np.nan
        return output

    (first, x), (second, y) = with_oracle(careless), with_oracle(lambda cost: cost < 0)
    np.testing.assert_array_equal(first.solve().schedule[x], second.solve().schedule[y])


def failing_later(monkeypatch, answer):
    real, calls = backends.BACKENDS["CLARABEL"], itertools.count()

    def load(*arguments):
        solve = real(*arguments)
        return lambda cost: solve(cost) if next(calls) < 200 else answer(*solve(cost))

    monkeypatch.setitem(backends.BACKENDS, "CLARABEL", load)


def test_a_step_on_which_the_solver_fails_is_solved_afresh(monkeypatch):
    problem, x = paper.build(quadratic=True)
    wanted = problem.run(10.37, 150).schedule[x]
    failing_later(monkeypatch, lambda point, value, _: (point * np.nan, value + 9, cp.SOLVER_ERROR))
    result = problem.run(10.37, 150, engine="direct", reference=False)
    np.testing.assert_array_equal(result.schedule[x], wanted)
    assert result.bound <= 0.5


def test_a_solver_that_fails_for_good_leaves_the_work_so_far(monkeypatch):
    failing_later(monkeypatch, lambda point, value, _: (point, value, cp.SOLVER_ERROR))
    monkeypatch.setattr(internals, "solve", lambda *_: (cp.SOLVER_ERROR, np.nan))
    problem, x = paper.build(quadratic=True)
    with pytest.raises(tao.SolverError, match="CLARABEL") as caught:
        problem.run(10, 1000, engine="direct", solver="CLARABEL", reference=False)
    assert_holds_the_work(caught.value.partial, x)


def test_an_inaccurate_solver_gives_no_false_bound(monkeypatch):
    failing_later(monkeypatch, lambda point, value, _: (point, value + 1e-6, cp.OPTIMAL_INACCURATE))
    x = tao.Decision(tao.sets.Box(1, 2))
    assert (
        tao.Problem(cp.Minimize(cp.square(x))).run(1e3, 300, engine="direct", reference=False).bound
        <= 1
    )


def test_a_full_disk_in_mid_run_leaves_the_work_so_far(monkeypatch):
    write, calls = SpooledTemporaryFile.write, itertools.count()

    def until_full(file, data):
        if next(calls) >= 30:
            write(file, data[:5])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, data)

    monkeypatch.setattr(SpooledTemporaryFile, "write", until_full)
    problem, x = paper.build()
    with pytest.raises(tao.Error, match=r"No space.*TMPDIR") as caught:
        problem.run(10, 1000, engine="direct")
    assert_holds_the_work(caught.value.partial, x)


def test_separate_problems_run_in_separate_threads():
    def solved(name):
        result = WORKLOADS[name]()[0].solve()
        return result.steps, result.value, result.optimum

    names = ["paper-linear", "conic", "pentagon", "abilene-peak", "two-thirds", "conic"]
    with ThreadPoolExecutor(len(names)) as pool:
        assert list(pool.map(solved, names)) == list(map(solved, names))


def test_no_global_state_changes_and_nothing_is_printed(capfd):
    def everything():
        paper.build(quadratic=True)[0].plan(4).report()._repr_html_()
        WORKLOADS["conic"]()[0].solve()
        paper.build()[0].solve().plot()

    def state():
        numpy_seed = np.random.get_state()[1].tolist()  # noqa: NPY002
        return (
            np.geterr(),
            np.get_printoptions(),
            numpy_seed,
            random.getstate(),
            list(warnings.filters),
            matplotlib.rcParams["svg.fonttype"],
        )

    everything()  # Importing a package may change some.
    before = state()
    everything()
    assert state() == before
    assert capfd.readouterr() == ("", "")
