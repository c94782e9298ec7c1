"""Decision sets: what may be chosen in one slot. Pass one to `cvxtao.Decision`.

Entry by entry      Binary, Grid, Box
A list of actions   Points
Selections          OneHot, Cardinality, Assignment
On a graph          Paths, Matchings, IndependentSets, SpanningTrees
By constraints      MixedInteger
By your own code    Oracle, or a subclass of DecisionSet
From other sets     Product, Union, Sum, Image
Picked by chance    Scenarios

Each has a ``shape``, and the methods ``argmin``, ``bounds``, ``contains`` and ``hull``.

Examples
--------
>>> generator = Union([Points([0]), Box(40, 100)])  # Off, or between 40 and 100.
>>> fleet = Product([generator] * 3)
>>> fleet.contains([0, 55, 100]), fleet.contains([0, 20, 100])
(True, False)
"""

from typing import TYPE_CHECKING, Any

from cvxtao.sets.assignment import Assignment
from cvxtao.sets.base import DecisionSet
from cvxtao.sets.combinators import Image, Product, Sum, Union
from cvxtao.sets.entrywise import Binary, Box, Grid
from cvxtao.sets.mixed_integer import MixedInteger
from cvxtao.sets.oracle import Oracle
from cvxtao.sets.points import Points
from cvxtao.sets.scenarios import Scenarios
from cvxtao.sets.selection import Cardinality, OneHot

if TYPE_CHECKING:
    from cvxtao.sets.graphs import IndependentSets, Matchings, Paths, SpanningTrees

__all__ = [
    "Assignment",
    "Binary",
    "Box",
    "Cardinality",
    "DecisionSet",
    "Grid",
    "Image",
    "IndependentSets",
    "Matchings",
    "MixedInteger",
    "OneHot",
    "Oracle",
    "Paths",
    "Points",
    "Product",
    "Scenarios",
    "SpanningTrees",
    "Sum",
    "Union",
]


def __getattr__(name: str) -> Any:
    """Import the sets on graphs on first use, since NetworkX is slow to import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cvxtao.sets import graphs

    return getattr(graphs, name)


def __dir__() -> list[str]:
    return __all__
