"""The clock of time limits, driven by a stand-in for the system's."""

from types import SimpleNamespace

import pytest

from cvxtao.base import clock


@pytest.fixture
def system(monkeypatch):
    stand_in = SimpleNamespace(seconds=100.0, monotonic=lambda: stand_in.seconds)
    monkeypatch.setattr(clock, "time", stand_in)
    monkeypatch.setattr(clock, "_PAUSES", [0.0])
    return stand_in


def test_only_the_time_outside_pauses_counts(system):
    began = clock.now()
    system.seconds += 1
    with clock.paused():
        system.seconds += 20
    system.seconds += 2
    assert clock.now() - began == 3


def test_a_pause_inside_another_is_taken_off_once(system):
    began = clock.now()
    with clock.paused():
        system.seconds += 1
        with clock.paused():
            system.seconds += 20
    assert clock.now() == began


def test_a_pause_that_ends_in_an_error_is_taken_off(system):
    @clock.paused()
    def interrupted():
        system.seconds += 20
        raise KeyboardInterrupt

    began = clock.now()
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert clock.now() == began
