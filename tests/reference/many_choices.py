"""Seeded models of n small choices, each written once for cvxtao and for plain CVXPY."""

import cvxpy as cp
import numpy as np

import cvxtao as tao

MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


class Maker:
    """Makes decisions, or with ``is_plain`` variables that are held to the same hulls."""

    def __init__(self, n, *, is_plain=False):
        self.n, self.is_plain, self.random = n, is_plain, np.random.default_rng(0)
        self.hulls, self.decisions = [], []

    def decision(self, members, hull):
        if not self.is_plain:
            self.decisions.append(tao.Decision(members))
            return self.decisions[-1]
        x = cp.Variable(members.shape)
        self.hulls += hull(x)
        return x

    def one_hot(self, k=5, allowed=None):
        self.top = top = 1.0 if allowed is None else allowed
        members = tao.sets.OneHot((self.n, k), allowed=allowed)
        return self.decision(members, lambda x: [x >= 0, x <= top, x.sum(axis=1) == 1])

    def between(self, members, lower, upper):
        return self.decision(members, lambda x: [x >= lower, x <= upper])

    def table(self, k=5):
        return self.random.uniform(0.1, 1, (self.n, k))

    def mask(self, k=5):
        allowed = self.random.random((self.n, k)) < 0.6
        allowed[:, 0] = True
        return allowed

    def means(self, x, weights=None):
        """Return each column's weighted mean."""
        weights = self.table(x.shape[1]) if weights is None else weights
        return cp.multiply(weights, x).sum(axis=0) / self.n

    def each(self, x):
        """Return a weighted sum of each choice's entries."""
        return cp.multiply(self.table(x.shape[1]), x).sum(axis=1)

    def budgets(self, x):
        return [self.means(x)[1:] <= 0.06]


def built(name, n, *, is_plain=False):
    """Return a problem and its decisions."""
    maker = Maker(n, is_plain=is_plain)
    objective, rules = MODELS[name](maker)
    kind = cp.Problem if is_plain else tao.Problem
    return kind(objective, rules + maker.hulls), maker.decisions


def _on_one_hot(name, write, *, is_masked=False):
    def made(m):
        x = m.one_hot(allowed=m.mask() if is_masked else None)
        gain, rules = write(m, x)
        return cp.Maximize(gain), rules

    MODELS[name] = made


def _gain(m, x):
    return m.means(x).sum()


def _with_ordinary(m, x):
    level, bought = cp.Variable(), cp.Variable(4, nonneg=True)
    rules = [m.means(x) >= level, m.means(x)[1:] <= 0.06 + bought, bought.sum() <= 0.05]
    return level - 0.1 * bought.sum(), rules


def _just(room):
    def write(m, x):
        use = m.table()
        return _gain(m, x), [m.means(x, use).sum() <= use.min(axis=1).mean() * (1 + room)]

    return write


def _duplicates(m, x):
    kinds = m.random.integers(3, size=m.n)
    return m.means(x, m.table()[kinds]).sum(), [m.means(x, m.table()[kinds])[1:] <= 0.06]


def _sorted(m, x):
    gain, use = (np.sort(m.table(), axis=0) ** power for power in (3, 1))
    return m.means(x, gain * np.arange(5)).sum(), [m.means(x, use)[1:] <= 0.06]


def _giants(m, x):
    size = np.where(np.arange(m.n) % (m.n // 3) == 7, m.n, 1.0)[:, None]
    return m.means(x, size * m.table()).sum(), [m.means(x, size * m.table())[1:] <= 0.2]


def _roots(m, x):
    # Plain CVXPY would earn the root of its tolerance from each option that is not allowed.
    top = 1.0 * m.top if m.is_plain else 1.0
    return cp.multiply(m.table() * top, cp.sqrt(x + (1 - top))).sum(), m.budgets(x)


def _rare_row(m, x):
    return _gain(m, x), [*m.budgets(x), x[:3, 1].sum() >= 2.5]


def _in_units(objective, rows):
    return lambda m, x: (objective * _gain(m, x), [rows * m.means(x)[1:] <= rows * 0.06])


ON_ONE_HOT = {
    "budgets": lambda m, x: (_gain(m, x), m.budgets(x)),
    "max": lambda m, x: (-cp.max(m.means(x)), []),
    "norm": lambda m, x: (_gain(m, x) - cp.norm(m.means(x) - 0.05), m.budgets(x)),
    "logs": lambda m, x: (cp.log(m.means(x)).sum(), []),
    "cone": lambda m, x: (_gain(m, x), [cp.SOC(cp.Constant(0.15), m.means(x))]),
    "ordinary": _with_ordinary,
    "log": lambda m, x: (cp.log(m.each(x)).sum(), m.budgets(x)),
    "log1p": lambda m, x: (cp.log1p(m.each(x)).sum(), m.budgets(x)),
    "sqrt": lambda m, x: (cp.sqrt(m.each(x)).sum(), m.budgets(x)),
    "inverse": lambda m, x: (-cp.inv_pos(m.each(x)).sum(), m.budgets(x)),
    "cube": lambda m, x: (-cp.power(m.each(x), 3).sum(), m.budgets(x)),
    "exp": lambda m, x: (-cp.exp(m.each(x)).sum(), m.budgets(x)),
    "squares": lambda m, x: (-cp.sum_squares(x - m.table()), m.budgets(x)),
    "roots": _roots,
    "entropy": lambda m, x: (_gain(m, x) + 0.1 * cp.entr(x).sum() / m.n, m.budgets(x)),
    "log and entropy": lambda m, x: (cp.log(m.each(x)).sum() + cp.entr(x).sum(), m.budgets(x)),
    "log limit": lambda m, x: (_gain(m, x), [cp.log(m.each(x)).sum() >= -0.3 * m.n]),
    "squares limit": lambda m, x: (_gain(m, x), [*m.budgets(x), cp.sum_squares(x) <= 0.6 * m.n]),
    "entropy limit": lambda m, x: (_gain(m, x), [cp.entr(x).sum() >= 0.5 * m.n]),
    "idle limit": lambda m, x: (_gain(m, x), [*m.budgets(x), cp.sum_squares(x) <= 2 * m.n]),
    "ties": lambda m, x: (x[:, 1:].sum(), [x.sum(axis=0)[1:] <= 0.1234 * m.n]),
    "duplicates": _duplicates,
    "equalities": lambda m, x: (_gain(m, x), [m.means(x)[1:] == 0.06]),
    "redundant equalities": lambda m, x: (_gain(m, x), [x.sum(axis=0) == m.n / 5]),
    "just feasible": _just(1e-5),
    "one feasible point": _just(0.0),
    "no constraints": lambda m, x: (_gain(m, x), []),
    "no objective": lambda m, x: (cp.Constant(0), m.budgets(x)),
    "zero optimum": lambda m, x: (-cp.sum_squares(m.means(x) - 0.1), []),
    "sorted": _sorted,
    "giants": _giants,
    "rare row": _rare_row,
    "forbidding cost": lambda m, x: (
        m.means(x, m.table() - 1e12 * ~m.mask()).sum(),
        m.budgets(x),
    ),
    "small objective": _in_units(1e-8, 1e8),
    "large objective": _in_units(1e8, 1e-8),
    "infeasible": _just(-1e-3),
    "infeasible by far": lambda m, x: (_gain(m, x), [m.means(x) >= 0.5]),
    "infeasible with logs": lambda m, x: (cp.log(m.each(x)).sum(), [m.means(x) >= 0.5]),
    "infeasible curve": lambda m, x: (_gain(m, x), [cp.sum_squares(x) <= 0.19 * m.n]),
}
for _name, _write in ON_ONE_HOT.items():
    _on_one_hot(_name, _write)
for _name in ("budgets", "log", "roots", "entropy"):
    _on_one_hot(f"masked {_name}", ON_ONE_HOT[_name], is_masked=True)


def _knapsack(m, x):
    return cp.Maximize(m.table(1)[:, 0] @ x), [m.table(3).T @ x <= 0.2 * m.n]


@model
def binary(m):
    return _knapsack(m, m.between(tao.sets.Binary(m.n), 0, 1))


@model
def grid(m):
    x = m.between(tao.sets.Grid([-1, 0.3, 2.1], m.n), -1, 2.1)
    return cp.Minimize(cp.sum_squares(x - 3 * m.table(1)[:, 0]) + 7), _knapsack(m, x)[1]


@model
def box(m):
    lower = m.random.uniform(-0.5, 0.3, m.n)
    upper = lower + m.random.random(m.n) * (np.arange(m.n) % 7 > 0)
    x = m.between(tao.sets.Box(lower, upper), lower, upper)
    return cp.Maximize(m.table(1)[:, 0] @ cp.log(x + 1)), [m.table(3).T @ x <= 0.05 * m.n]


@model
def several(m):
    x, (objective, rules) = m.one_hot(), binary(m)
    spare = rules[0].expr[0] / m.n
    return cp.Maximize(objective.expr + cp.log(m.each(x)).sum()), [m.means(x)[1:] + spare <= 0.06]


@model
def product(m):
    parts = [tao.sets.OneHot(3) if i % 2 else tao.sets.Binary(3) for i in range(m.n)]
    x = m.decision(tao.sets.Product(parts), lambda x: [x >= 0, x <= 1, x[1::2].sum(axis=1) == 1])
    return cp.Maximize(_gain(m, x)), [m.means(x) <= 0.2]


@model
def points(m):
    table = m.random.random((m.n, 3, 2))

    def hull(x):
        shares = cp.Variable((m.n, 3), nonneg=True)
        mixed = [x[:, j] == cp.multiply(shares, table[..., j]).sum(axis=1) for j in range(2)]
        return [shares.sum(axis=1) == 1, *mixed]

    x = m.decision(tao.sets.Product([tao.sets.Points(each) for each in table]), hull)
    return cp.Maximize(x[:, 0].sum()), [x[:, 1].sum() <= 0.4 * m.n]


@model
def scenarios(m):
    points, odds = m.random.random((m.n, 4, 3)), m.random.dirichlet(np.ones(m.n))

    def hull(x):
        shares, weighted = cp.Variable((m.n, 4), nonneg=True), odds[:, None, None] * points
        return [shares.sum(axis=1) == 1, x == cp.vec(shares, order="C") @ weighted.reshape(-1, 3)]

    x = m.decision(tao.sets.Scenarios([tao.sets.Points(p) for p in points], odds), hull)
    return cp.Maximize(cp.log(x[:2]).sum()), [x[2] <= 0.4]


def _assigned(exact, *, is_wide=False):
    def made(m):
        room, allowed = np.full(4, m.n // (4 if exact else 6)), m.mask(4)
        sides = ["row_capacity", "column_capacity"][:: -1 if is_wide else 1]
        allowed = allowed.T if is_wide else allowed
        members = tao.sets.Assignment(
            allowed.shape, **{sides[1]: room}, exact=exact, allowed=allowed
        )

        def hull(x):
            table = x.T if is_wide else x
            sums = (table.sum(axis=1), 1), (table.sum(axis=0), room)
            return [x >= 0, x <= allowed, *(a == b if exact else a <= b for a, b in sums)]

        x = m.decision(members, hull)
        x = x.T if is_wide else x
        return cp.Maximize(_gain(m, x)), [m.means(x)[1:3] <= 0.05 + 0.06 * exact]

    return made


MODELS["assignment"] = _assigned(exact=False)
MODELS["exact assignment"] = _assigned(exact=True)
MODELS["wide assignment"] = _assigned(exact=False, is_wide=True)


@model
def fading(m):
    rates = np.log2(1 + 10 ** np.linspace(0, 2, 20) * m.random.exponential(size=(m.n, 20)))
    return cp.Maximize(cp.log(m.means(m.one_hot(20), rates)).sum()), []


@model
def spend(m):
    bids = m.random.lognormal(-1, 0.6, (m.n, 50)) * m.random.uniform(0.5, 1.5, 50)
    paid = m.means(m.one_hot(51)[:, :50], bids)
    return cp.Maximize(paid.sum()), [paid <= m.random.uniform(0.005, 0.04, 50)]
