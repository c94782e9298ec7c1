"""A forked child works, whatever its parent's threads were doing."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
from pathlib import Path

import cvxpy as cp
import highspy
import networkx as nx
import numpy as np
import pytest
import scipy.optimize

import cvxtao as tao
from cvxtao.base import forking, internals
from cvxtao.report import canvas
from cvxtao.timeline.slots import SlotStore

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]


def assert_works_in_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join(40)
    child.kill()
    child.join()
    assert child.exitcode == 0


@contextlib.contextmanager
def held_by_another_thread(lock, seconds=None):
    taken, done = threading.Event(), threading.Event()

    def hold():
        with lock:
            taken.set()
            done.wait(seconds)

    thread = threading.Thread(target=hold)
    thread.start()
    taken.wait()
    try:
        yield
    finally:
        done.set()
        thread.join()


def branch(solver):
    random = np.random.default_rng(1)
    packed, sizes = cp.Variable(14, boolean=True), random.integers(3, 30, (3, 14))
    rules = [sizes @ packed <= sizes.sum(axis=1) / 2.1]
    problem = cp.Problem(cp.Maximize(random.uniform(1, 2, 14) @ packed), rules)
    problem.solve(solver)
    assert problem.status == cp.OPTIMAL


def solve():
    x = tao.Decision(tao.sets.IndependentSets(nx.cycle_graph(5)))
    assert tao.Problem(cp.Maximize(cp.min(x))).reference().value == pytest.approx(0.4)


def test_a_child_branches_after_the_user_has_started_highs_workers():
    highspy.Highs.resetGlobalScheduler(True)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 4)
    highs.addVar(0, 1)
    assert highs.run() == highspy.HighsStatus.kOk
    assert_works_in_child(lambda: (branch(cp.HIGHS), solve()))
    branch(cp.HIGHS)


@pytest.mark.filterwarnings("ignore:Unrecognized options")
def test_a_child_branches_after_scipy_has_started_its_own_highs_workers():
    assert_works_in_child(int)  # A fork ends any earlier scheduler, which would refuse 4 threads.
    assert scipy.optimize.linprog([1], options={"threads": 4}).success

    def use_other_workers():
        # An inherited scheduler refuses another count, even where no task would wait for it.
        assert scipy.optimize.linprog([1], options={"threads": 3}).success
        branch(cp.SCIPY)

    assert_works_in_child(use_other_workers)


def factor_in_parallel():
    size = 600
    rows, v = np.random.default_rng(0).normal(size=(size, size)), cp.Variable(size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(v) + cp.sum(v)), [rows @ v <= 1])
    internals.solve(problem, cp.CLARABEL, {"direct_solve_method": "faer", "max_iter": 1})


def test_a_child_factors_after_clarabel_has_started_its_pool():
    # The pool's size is read once in a process.
    script = f"import {__name__} as t; t.factor_in_parallel(); "
    script += "t.assert_works_in_child(t.factor_in_parallel)"
    folders = [Path(__file__).parent, Path(__file__).parents[2]]
    more = {"RAYON_NUM_THREADS": "4", "PYTHONPATH": os.pathsep.join(map(str, folders))}
    subprocess.run([sys.executable, "-c", script], env=os.environ | more, check=True)


def test_a_child_solves_while_another_thread_canonicalizes():
    with held_by_another_thread(internals._CANONICALIZING):
        assert_works_in_child(solve)


def test_a_child_draws_while_another_thread_does():
    with held_by_another_thread(canvas._RENDERING):
        assert_works_in_child(canvas.Canvas(1, 1).svg)


def test_a_child_reads_slots_while_another_thread_does():
    store = SlotStore(2)
    store.write(np.eye(2))
    with held_by_another_thread(store._lock):
        assert_works_in_child(lambda: np.testing.assert_equal(next(store.read(2)), np.eye(2)))


def test_a_child_does_not_resume_another_threads_oracle_call():
    members = tao.sets.IndependentSets(nx.path_graph(3))
    with held_by_another_thread(members._linear._lock):
        members._linear._relaxed.changeColBounds(0, 0, 0)  # Stands for a half-changed model.
        assert_works_in_child(
            lambda: np.testing.assert_equal(members.argmin([-2, -3, -2]), [1, 0, 1])
        )


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="Cached properties have no lock")
def test_a_child_solves_while_another_thread_fills_a_cached_property():
    with held_by_another_thread(tao.sets.IndependentSets._linear.lock):
        assert_works_in_child(solve)


def test_a_fork_waits_for_another_threads_compilation():
    numba = pytest.importorskip("numba")
    function = numba.njit(lambda: 1)
    with held_by_another_thread(numba.core.compiler_lock.global_compiler_lock, seconds=0.3):
        assert_works_in_child(function)


def test_the_thread_that_forks_keeps_the_locks_that_it_holds():
    with (lock := forking.Lock()):
        assert_works_in_child(lambda: lock.__exit__(None, None, None))
