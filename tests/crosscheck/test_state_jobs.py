import pytest

from tests.crosscheck.state_judge import StateJudge


@pytest.mark.parametrize("seed", range(8))
def test_no_route_gives_a_false_verdict_on_a_job_with_states(seed):
    judge = StateJudge(seed, enough=600)
    judge.check_all()
    assert not judge.faults, str(judge.job)
