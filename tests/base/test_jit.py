import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from numba.core import caching

from cvxtao.base import jit, sealed
from examples import paper

ROOT = Path(__file__).parents[2]


def python(code):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def test_numba_waits_for_work_that_repays_it_and_changes_no_decision():
    paper.build()[0].run(1, 10**6)
    code = """
        import sys, cvxpy as cp, cvxtao as tao
        from unittest import mock
        x = tao.Decision(tao.sets.OneHot(4))
        problem = tao.Problem(cp.Maximize(cp.sum(cp.log(x) + cp.entr(x))), [cp.max(x) <= 0.5])
        with mock.patch("cvxtao.base.jit.time", monotonic=lambda: 0.0):  # However slow the machine.
            short = problem.run(7.3, 12, average="full", reference=False)
            slots = short.schedule[x].tolist()
        print("numba" in sys.modules)
        from numba.core import event
        with event.install_recorder("numba:compile") as compiles:
            problem.run(1, 10**4, reference=False)
        again = problem.run(7.3, 12, average="full", reference=False)
        print(again.schedule[x].tolist() == slots, (again.prices[x] == short.prices[x]).all())
        print(sum("advance" in str(entry[1].data["dispatcher"]) for entry in compiles.buffer))
    """
    assert python(code).communicate()[0].split() == ["False", "True", "True", "0"]


@pytest.mark.parametrize(
    ("owner", "method"),
    [(caching._CacheLocator, "ensure_cache_path"), (sealed, "write")],
    ids=["read-only", "full"],
)
def test_a_kernel_works_where_its_cache_cannot_be_written(monkeypatch, owner, method):
    def refuse(*_):
        raise PermissionError

    def double(number):
        return 2 * number

    monkeypatch.setattr(owner, method, refuse)
    assert jit.kernel(double)(21) == 42


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("options", ["engine='compiled'", "engine='direct', solver='SCS'"])
def test_a_real_ctrl_c_ends_an_endless_run(options):
    code = f"""
        import signal
        from examples import paper
        signal.signal(signal.SIGINT, signal.default_int_handler)
        say = lambda checkpoint: checkpoint.step == 4096 and print("running", flush=True)
        print(paper.build()[0].run(100, 10**14, callback=say, {options}).status)
    """
    with python(code) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0].split()[-1] == "interrupted"
        finally:
            child.kill()
