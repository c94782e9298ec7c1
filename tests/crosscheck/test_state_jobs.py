import pytest

from tests.crosscheck.state_judge import StateJudge


# The later ones have a unit without a move, labels of many widths, and constants that cancel.
@pytest.mark.parametrize("seed", [*range(6), 658, 688, 793])
def test_no_route_gives_a_false_verdict_on_a_job_with_states(seed):
    judge = StateJudge(seed, enough=600)
    judge.check_all()
    assert not judge.faults, str(judge.job)


# One has a set that its Runs cannot keep, and one a state that moves by a square root.
@pytest.mark.parametrize("seed", [625, 649])
def test_a_controller_stays_in_its_set_and_checks_its_plan(seed):
    judge = StateJudge(seed)
    judge.check_controller()
    assert not judge.faults, str(judge.job)
