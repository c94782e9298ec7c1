import itertools

import numpy as np
import pytest

from tests.crosscheck.rule_kinds import follow
from tests.crosscheck.ruled_judge import RuledJudge
from tests.rules.by_hand import random_options, switching_cost


# 117 and 402 have ties under hard budgets. 686 has a floor that the set's box cannot tell.
@pytest.mark.parametrize("seed", [*range(24), 117, 402, 686])
def test_no_call_gives_a_false_verdict_under_its_own_rules(seed):
    judge = RuledJudge(seed, in_problem=False)
    judge.check_all()
    assert not judge.faults, str(judge.job)


# 265 and 638 have Runs in the call too. On 965, HiGHS's presolve cuts off the optimum.
# In 1025 two actions overspend equally.
@pytest.mark.parametrize("seed", [*range(16), 265, 638, 965, 1025])
def test_no_call_gives_a_false_verdict_under_the_rules_of_the_problem(seed):
    judge = RuledJudge(seed, in_problem=True)
    judge.check_all()
    assert not judge.faults, str(judge.job)


@pytest.mark.parametrize("cyclic", [False, True])
def test_the_two_judges_of_runs_agree(cyclic):
    random, every = np.random.default_rng(0), np.array(list(itertools.product((0, 1), repeat=6)))
    for options in (random_options(random, cyclic) for _ in range(60)):
        broken, costs = follow(every[:, :, None], cyclic, **options)
        found = np.where(broken.any(axis=(1, 2)), np.nan, costs)
        expected = np.array([switching_cost(on, cyclic, **options) for on in every], float)
        np.testing.assert_allclose(found, expected, err_msg=str(options))
