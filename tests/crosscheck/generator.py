"""Seeded random problems, each of which can be written at unit scale or in awkward units."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

import cvxtao as tao
from tests.crosscheck.atoms import NAMES, POSITIVE, applied, definite
from tests.sets.cases import CASES

CONSTRAINTS = [
    "affine", "vector", "matrix", "equality", "atom", "soc", "psd", "exp cone", "power cone",
    "slack",
]  # fmt: skip

DEGENERATE = [
    "one point", "constant objective", "no constraints", "duplicates", "single feasible point",
    "no Slater point", "zero optimum", "domain edge", "infeasible by 1e-4", "huge offset",
]  # fmt: skip


@dataclass
class Case:
    """``points`` lists the members at unit scale. ``units`` are those of x, f and the rows.

    ``atom`` and ``constraints`` may be given, which keeps a case as it is when the tables grow.
    """

    seed: int
    kind: str = ""
    atom: str = ""
    members: Any = None
    points: Any = None
    units: Any = None
    offset: float = 0.0
    sign: float = 1.0
    constraints: list = field(default_factory=list)

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.kind = DEGENERATE[self.seed // 3 % len(DEGENERATE)] if self.seed % 3 == 0 else "plain"
        atom = random.choice(list(POSITIVE) if self.kind == "domain edge" else NAMES)
        self.members, listed = CASES[random.integers(len(CASES))](random)
        self.points = np.array(listed, dtype=float)
        if self.kind == "one point":
            self.points = self.points[-1:]
            self.members = tao.sets.Points(self.points)
        self.units = np.where(random.random(3) < 0.5, 10.0 ** random.integers(-8, 9, 3), 1.0)
        self.offset = 1e9 * (self.kind == "huge offset")
        self.sign = random.choice([1.0, -1.0])
        count = 0 if self.kind == "no constraints" else random.integers(1, 3)
        self.atom = self.atom or atom
        self.constraints = self.constraints or random.choice(CONSTRAINTS, count).tolist()

    def __str__(self):
        parts = self.kind, self.atom, type(self.members).__name__, self.constraints, self.units
        return f"{self.seed}: {', '.join(map(str, parts))}"

    def decision(self):
        """Return a decision in the case's units, and the same as a flat vector at unit scale."""
        unit = self.units[0]
        if unit == 1:
            members = self.members
        elif self.seed % 2:
            members = tao.sets.Points(unit * self.points)
        else:
            members = tao.sets.Image(self.members, unit * np.eye(self.points[0].size))
        x = tao.Decision(members, name="x")
        return x, cp.vec(x, order="C") / unit

    def model(self, v, units=(1.0, 1.0, 1.0), offset=0.0):
        """Return the cost to minimise, the objective, and the constraints, on a flat vector."""
        random = np.random.default_rng([self.seed, 1])
        flat = self.points.reshape(len(self.points), -1)
        inside = random.dirichlet(np.ones(len(flat))) @ flat
        direction = random.normal(size=flat.shape[1])
        if self.kind in ("single feasible point", "infeasible by 1e-4"):
            inside = flat[np.argmax(flat @ direction)]

        def mapped():
            """Return four affine functions in [-1, 1], and their values at the point inside."""
            A = random.normal(size=(4, flat.shape[1]))
            if random.random() < 0.4:
                A = np.eye(flat.shape[1])[
                    random.permutation(max(4, flat.shape[1]))[:4] % flat.shape[1]
                ]
            low, high = (flat @ A.T).min(axis=0), (flat @ A.T).max(axis=0)
            A, b = (
                part / np.where(high > low + 1e-9, (high - low) / 2, 1.0)
                for part in (A.T, (low + high) / 2)
            )
            return A.T @ v - b, inside @ A - b

        u, at = mapped()
        cost = applied(self.atom, u, self.kind == "domain edge") + random.normal(size=4) @ u + 3
        if self.kind == "domain edge":
            cost = cost + 30 * u[0]
        elif self.kind == "constant objective":
            cost = cp.Constant(random.choice([0.0, 2.0]))
        elif self.kind == "zero optimum":
            cost = [cp.sum_squares, cp.norm1, cp.norm][random.integers(3)](u - at)
        rules = []
        for kind in self.constraints:
            more, penalty = constraint_of(kind, *mapped(), units[2], random)
            rules, cost = (
                rules + more,
                cost + penalty * (self.kind not in ("constant objective", "zero optimum")),
            )
        level, edge = units[2] * direction @ v, units[2] * direction @ inside
        if self.kind == "duplicates":
            rules += [level <= edge, level <= edge, 2 * level <= 2 * edge]
        elif self.kind == "no Slater point":
            rules += [level <= edge, level >= edge]
        elif self.kind == "single feasible point":
            rules.append(level >= edge)
        elif self.kind == "infeasible by 1e-4":
            rules.append(level >= edge + 1e-4 * units[2] * max(1.0, np.abs(flat @ direction).max()))
        if not any(part.variables() for part in (cost, *rules)):
            cost = cost + 0 * v[0]
        total = units[1] * (cost + offset)
        return cp.Minimize(total) if self.sign > 0 else cp.Maximize(-total), rules


def constraint_of(kind, u, at, unit, random):
    """Return constraints that hold where u is ``at``, and what they add to the cost."""
    room = random.uniform(0.02, 0.3)
    if kind == "affine":
        return [unit * u[0] <= unit * (at[0] + room)], 0
    if kind == "vector":
        return [unit * (u + 2) >= unit * (at + 2 - room)], 0
    if kind == "matrix":
        return [unit * cp.reshape(u, (2, 2), order="C") <= unit * (at.reshape(2, 2) + room)], 0
    if kind == "equality":
        return [unit * (u[0] + 2) == unit * (at[0] + 2)], 0
    if kind == "atom":
        name = random.choice(NAMES)
        return [unit * applied(name, u) <= unit * (applied(name, cp.Constant(at)).value + room)], 0
    if kind == "soc":
        return [cp.SOC(unit * (u[3] - at[3] + room), unit * (u[:3] - at[:3]))], 0
    if kind == "psd":
        least = np.linalg.eigvalsh(definite(cp.Constant(at)).value)[0]
        return [unit * definite(u) >> unit * (least - room) * np.eye(2)], 0
    if kind == "exp cone":
        top = (at[1] + 2) * np.exp(at[0] / (at[1] + 2)) - at[2] + room
        return [cp.ExpCone(unit * u[0], unit * (u[1] + 2), unit * (u[2] + top))], 0
    if kind == "power cone":
        top = (at[0] + 2) ** 0.3 * (at[1] + 2) ** 0.7 - at[2] - room
        return [cp.PowCone3D(unit * (u[0] + 2), unit * (u[1] + 2), unit * (u[2] + top), 0.3)], 0
    short = cp.Variable(nonneg=True)
    return [unit * (u[0] + 2) + short >= unit * (at[0] + 2 + room)], 2 * short / unit
