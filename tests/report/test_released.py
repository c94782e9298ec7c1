"""``released.json`` is the first release's report of one run. It is never to be written again."""

import json
from pathlib import Path

import pytest

from examples import paper

# Sentences may be reworded, and these figures belong to one machine.
FREE = {"verdict", "objective", "label", "reference", "seconds", "versions"}


def assert_holds(new, old, where):
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), where
        for key, value in old.items():
            if key in FREE:
                assert type(new[key]) is type(value), key
            else:
                assert_holds(new[key], value, f"{where}/{key}")
    elif isinstance(old, list):
        for ours, theirs in zip(new, old, strict=True):
            assert_holds(ours, theirs, where)
    else:
        assert new == pytest.approx(old, abs=1e-8), where


def test_json_keeps_every_key_of_the_first_release_and_its_value(tmp_path):
    paper.problem.run(10, 3).report().write(tmp_path / "now.json")
    paths = tmp_path / "now.json", Path(__file__).with_name("released.json")
    assert_holds(*(json.loads(path.read_text(encoding="utf-8")) for path in paths), "")
