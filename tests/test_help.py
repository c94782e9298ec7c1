"""``help()`` on any public name opens with words, and never spells out a type alias."""

import dataclasses
import inspect
import pydoc
import re

import pytest

import cvxtao as tao
from cvxtao.results.mixture import Mixture
from cvxtao.results.records import Checkpoint, Snapshot
from cvxtao.sweeps import Study
from cvxtao.theory.budget import Budget
from cvxtao.theory.diagnosis import Diagnosis
from cvxtao.theory.figure import Figure
from cvxtao.theory.guarantees import Guarantees

PACKAGES = [tao, tao.sets]
NAMED = [getattr(p, name) for p in PACKAGES for name in p.__all__ if name != "sets"]
UNNAMED = [Budget, Checkpoint, Diagnosis, Guarantees, Mixture, Study]
RETURNED = [tao.Controller, tao.Reference, tao.Report, tao.Result, *UNNAMED]
PUBLIC = [*NAMED, *UNNAMED, Figure, Snapshot]

SPELT_OUT = re.compile(r"numpy\.(_typing|ndarray\[|dtype\[)|collections\.abc\.|os\.PathLike\[")


def each(things):
    return pytest.mark.parametrize("thing", things, ids=lambda thing: thing.__name__)


def help_on(thing):
    return pydoc.plaintext.document(thing)


def own_members(thing):
    """Return a class's public methods and properties, but not those of CVXPY or Python."""
    owners = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("cvxtao.")]
    members = {name: getattr(thing, name) for c in owners for name in vars(c) if name[0] != "_"}
    return [m for m in members.values() if inspect.isroutine(m) or isinstance(m, property)]


def lines_before_the_words(thing):
    summary = inspect.getdoc(thing).splitlines()[0]
    before, found, _ = help_on(thing).partition(summary)
    assert found
    return [line for line in before.splitlines() if line.strip(" |")]


@each(PUBLIC)
def test_help_opens_with_a_short_signature_and_then_words(thing):
    assert thing.__doc__.splitlines()[0].endswith(".")
    for item in (thing, *own_members(thing)):
        assert inspect.getdoc(item), item
        opening = "".join(lines_before_the_words(item))
        assert len(opening) <= 4 * 80, opening
        assert not re.search(r"[(,] ?_\w+:", opening), opening


@each(PACKAGES + PUBLIC)
def test_help_spells_out_no_type_alias(thing):
    """The module that defines the name needs ``from __future__ import annotations``."""
    assert [line for line in help_on(thing).splitlines() if SPELT_OUT.search(line)] == []


@each(RETURNED)
def test_help_on_what_is_only_returned_does_not_open_with_its_constructor(thing):
    assert len(lines_before_the_words(thing)) == 1


@each([thing for thing in RETURNED if dataclasses.is_dataclass(thing)])
def test_help_names_every_field_of_what_is_returned(thing):
    fields = {field.name for field in dataclasses.fields(thing) if field.name[0] != "_"}
    assert fields <= set(re.findall(r"\w+", thing.__doc__))


def test_help_on_the_package_names_every_call_of_a_problem():
    calls = {name for name in vars(tao.Problem) if name[0] != "_"}
    unnamed = calls - set(re.findall(r"^\w+", tao.__doc__, re.M))
    assert unnamed <= {"objective", "constraints", "subproblem"}


def test_help_on_the_sets_names_every_set():
    assert set(tao.sets.__all__) <= set(re.findall(r"\w+", tao.sets.__doc__))
