"""A few seeds of each fuzzer, without the caps, which hold for a whole process."""

import pytest

from tests.fuzz import checkpoints, logs, rotas


@pytest.mark.parametrize("fuzzer", [logs, rotas, checkpoints], ids=["logs", "rotas", "checkpoints"])
def test_each_input_gives_the_right_data_or_one_of_our_errors(fuzzer, tmp_path):
    outcomes = {fuzzer.trial(seed, tmp_path).split()[1] for seed in range(40)}
    assert "refused" in outcomes
    assert outcomes & {"read", "opened"}


@pytest.mark.parametrize("seed", [51210, 51363], ids=["an axis unnamed", "two headed slot"])
def test_a_damaged_header_is_read_as_the_manual_says(seed, tmp_path):
    assert logs.trial(seed, tmp_path) == "header: read"
