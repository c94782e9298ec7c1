import pytest

from tests.crosscheck.judge import Judge


@pytest.mark.parametrize("seed", [*range(30), 795, 1302])
def test_no_call_gives_a_false_verdict_on_a_random_problem(seed):
    judge = Judge(seed)
    is_converged = judge.check_all()
    assert not judge.faults, str(judge.case)
    assert is_converged == judge.is_feasible, str(judge.case)
