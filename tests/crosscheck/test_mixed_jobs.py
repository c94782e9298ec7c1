import pytest

from tests.crosscheck.mixed_judge import MixedJudge


# With a queue, 16 has a past that breaks a rule, and 59 and 113 a second level of Leximin.
@pytest.mark.parametrize("seed", [*range(6), 16, 59, 113])
def test_no_call_gives_a_false_verdict_where_the_features_are_mixed(seed):
    judge = MixedJudge(seed)
    judge.check_all()
    assert not judge.faults, str(judge.job)
