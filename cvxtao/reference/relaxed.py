"""Solves over the relaxations of sets in HiGHS, and then seeks members that mix to that answer.

The relaxation's optimum is often the hull's, but it counts only once members are found for it.
"""

from dataclasses import replace

from cvxtao.base.arrays import Array, as_shape
from cvxtao.oracles.mixtures import Mixed
from cvxtao.reference.master import Candidate
from cvxtao.reference.pool import Columns, reaches
from cvxtao.sets.base import DecisionSet, flat_bounds, program_of
from cvxtao.sets.joint import Joint
from cvxtao.sets.relaxation import LinearRelaxation


def relaxation_of(members: DecisionSet) -> DecisionSet | None:
    """Return the linear relaxation of a set that is an integer program."""
    if (program := program_of(members)) is None:
        return None
    return LinearRelaxation(program, flat_bounds(members), as_shape(members.shape))


def mixtures_near(actions: Joint, point: Array, deadline: float) -> dict[int, Mixed | None]:
    """Seek members for each such set's part of a point."""
    pairs = enumerate(zip(map(program_of, actions.sets), actions.spans, strict=True))
    return {i: own.mixture_near(point[span], deadline) for i, (own, span) in pairs if own}


def realised(
    actions: Joint, found: Candidate, mixtures: dict[int, Mixed | None]
) -> Candidate | None:
    """Put the mixtures' means in the place of a relaxed point, if they all reach it."""
    inputs, columns = found.inputs.copy(), dict(found.columns)
    for index, mixture in mixtures.items():
        span = actions.spans[index]
        if mixture is None or not reaches(mixture, inputs[span], flat_bounds(actions.sets[index])):
            return None
        inputs[span], columns[index] = mixture[1] @ mixture[0], Columns.of(mixture)
    return replace(found, inputs=inputs, columns=columns)
