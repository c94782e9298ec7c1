"""Decision sets: what may be chosen in one slot."""

from cvxtao.sets.assignment import Assignment
from cvxtao.sets.base import DecisionSet
from cvxtao.sets.combinators import Image, Product, Sum, Union
from cvxtao.sets.entrywise import Binary, Box, Grid
from cvxtao.sets.graphs import IndependentSets, Matchings, Paths, SpanningTrees
from cvxtao.sets.mixed_integer import MixedInteger
from cvxtao.sets.oracle import Oracle
from cvxtao.sets.points import Points
from cvxtao.sets.scenarios import Scenarios
from cvxtao.sets.selection import Cardinality, OneHot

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
