"""Work that is spread over threads comes back in order, and so do its errors."""

import threading

import pytest

from cvxtao.base import threads


@pytest.mark.parametrize("cores", [1, 2, 4])
@pytest.mark.parametrize("count", [0, 1, 50])
def test_each_item_is_worked_on_once_and_returned_in_order(monkeypatch, cores, count):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    seen = []
    found = threads.in_parallel(lambda item: seen.append(item) or -item, iter(range(count)))
    assert found == [-item for item in range(count)]
    assert sorted(seen) == list(range(count))


@pytest.mark.parametrize("in_the_caller", [True, False])
def test_an_error_in_either_of_two_threads_reaches_the_caller(monkeypatch, in_the_caller):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=600)

    def work(_):
        both.wait()
        if (threading.current_thread() is caller) == in_the_caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        threads.in_parallel(work, range(2))


@pytest.mark.parametrize(("usable", "expected"), [(1, 1), (3, 3), (64, 4)])
def test_the_threads_are_as_many_as_the_usable_cores_up_to_four(monkeypatch, usable, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(usable)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads.cores() == expected
