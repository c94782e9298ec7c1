import pytest

from tests.crosscheck.state_judge import StateJudge


# The later ones have a unit without a move, labels of many widths, and constants that cancel.
@pytest.mark.parametrize("seed", [*range(6), 658, 688, 793])
def test_no_route_gives_a_false_verdict_on_a_job_with_states(seed):
    judge = StateJudge(seed, enough=600)
    judge.check_all()
    assert not judge.faults, str(judge.job)
