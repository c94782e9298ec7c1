import numpy as np
import pytest

import cvxtao as tao
from tests.crosscheck.job_judge import JobJudge
from tests.crosscheck.judge import Judge

#: Cases on which a verdict is hard to get right.
HARD = {
    13: {"atom": "sum_smallest", "constraints": ["slack", "matrix"]},
    196: {"atom": "convolve", "constraints": ["power cone", "equality"]},
    795: {"atom": "ptp", "constraints": ["equality"]},
    861: {"atom": "rel_entr", "constraints": ["exp cone", "affine"]},
    888: {"atom": "norm of a matrix", "constraints": ["vector", "atom"]},
    1048: {"atom": "outer", "constraints": ["affine", "exp cone"]},
    1302: {"atom": "log_sum_exp by row", "constraints": ["vector"]},
}


@pytest.mark.parametrize("seed", sorted({*range(30), *HARD}))
def test_no_call_gives_a_false_verdict_on_a_random_problem(seed):
    judge = Judge(seed, **HARD.get(seed, {}))
    is_converged = judge.check_all()
    assert not judge.faults, str(judge.case)
    assert is_converged == judge.is_feasible, str(judge.case)


@pytest.mark.parametrize("seed", range(30, 54))
def test_forced_decomposition_gives_no_false_verdict_on_a_random_problem(seed):
    judge = Judge(seed)
    judge.check_decomposed()
    assert not judge.faults, str(judge.case)


@pytest.mark.parametrize("seed", [*range(40), 179, 422, 581])
def test_no_call_gives_a_false_verdict_or_breaks_a_rule_on_a_random_job(seed):
    judge = JobJudge(seed)
    judge.check_all()
    assert not judge.faults, str(judge.job)


@pytest.mark.parametrize("seed", [2141, 3186])
def test_a_plan_is_proved_impossible_where_the_first_cuts_leave_the_cost_unbounded(seed):
    judge = JobJudge(seed)
    assert judge.best_by_enumeration() == np.inf
    with pytest.raises(tao.InfeasibleError, match="Runs"):
        judge.job.problem.plan(judge.job.count, rules=judge.job.rules(), cyclic=judge.job.is_cyclic)
