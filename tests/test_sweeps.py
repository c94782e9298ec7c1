import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from examples import paper


@pytest.mark.parametrize("redundant", [False, True])
@pytest.mark.parametrize(("quadratic", "at_most"), [(False, 1.25), (True, 1.75)])
def test_the_papers_convergence_times(quadratic, redundant, at_most):
    study = tao.sweep(paper.build(quadratic, redundant)[0], "epsilon", np.geomspace(3e-2, 1e-3, 6))
    assert study.exponents["full"] == pytest.approx(2, abs=0.3)
    assert study.exponents["staggered"] <= at_most


def test_a_sweep_over_V_has_the_figures_of_each_run():
    problem, _ = paper.build()
    study = tao.sweep(problem, "V", [100, 200, 400], steps=10_000)
    assert [row["value"] for row in study.rows] == [
        problem.run(V, 10_000).value for V in (100, 200, 400)
    ]
    assert study.exponents["full"] == pytest.approx(-1, abs=0.1)  # The transient grows with V.
    assert "exponent, full average" in str(study)
    assert len(study.plot().axes[0].lines) == 2


def swept(executor=None):
    x, need = (
        tao.Decision(tao.sets.Grid([0, 1, 2], 2), name="x"),
        cp.Parameter(name="need", value=0.0),
    )
    problem = tao.Problem(cp.Minimize(cp.sum_squares(x)), [x @ [1, 2] >= need])
    study = tao.sweep(problem, need, [1, 99, 2.3], executor=executor)
    assert (need.value, x.value) == (0, None)
    return study


def test_one_failed_run_does_not_lose_the_others():
    study = swept()
    assert [row["optimum"] for row in study.rows] == [
        pytest.approx(1 / 5),
        None,
        pytest.approx(2.3**2 / 5),
    ]
    assert "99 failed: InfeasibleError" in str(study)
    assert study.plot().axes[0].get_xlabel() == "need"


def test_the_table_is_the_same_on_threads_and_on_processes():
    spawning = multiprocessing.get_context("spawn")
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, mp_context=spawning)):
        with pool:
            assert swept(pool).rows == swept().rows


@pytest.mark.filterwarnings("default")
def test_the_table_is_the_same_on_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("dask.distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert swept(client.get_executor()).rows == swept().rows
