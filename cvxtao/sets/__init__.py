"""Decision sets: what may be chosen in one slot."""

from cvxtao.sets.assignment import Assignment
from cvxtao.sets.base import DecisionSet
from cvxtao.sets.entrywise import Binary, Box, Grid
from cvxtao.sets.oracle import Oracle
from cvxtao.sets.points import Points
from cvxtao.sets.selection import OneHot

__all__ = ["Assignment", "Binary", "Box", "DecisionSet", "Grid", "OneHot", "Oracle", "Points"]
