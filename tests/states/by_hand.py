"""Routes to the best schedule under states that use nothing of the library."""

import itertools

import numpy as np

#: A time limit that no search here comes near, as each ends with a proof.
AMPLE = 600.0


def prices(count, seed=0):
    """Hourly prices with a daily swing, all positive."""
    noise = np.random.default_rng(seed).uniform(-8, 8, count)
    return 30 + 15 * np.sin(np.arange(count) * np.pi / 12) + noise


def schedules(levels, count):
    """Every schedule of one entry, one a row."""
    return np.array(list(itertools.product(levels, repeat=count)), dtype=float)


def ends(step, start, actions):
    """The state after each slot, of one schedule or of one a row."""
    found, state = [], start
    for slot, action in enumerate(np.transpose(actions)):
        found.append(state := step(slot, state, action))
    return np.transpose(found)


def shifted(values, start):
    """The values one slot earlier, of one schedule or of one a row."""
    earlier = np.roll(values, 1, axis=-1).astype(float)
    earlier[..., 0] = start
    return earlier


def within(values, lower, upper):
    return ((values >= lower - 1e-9) & (values <= upper + 1e-9)).all(axis=-1)


def least_on_a_lattice(costs, moves, capacity, start, least_end=0):
    """The least mean cost of a store of whole units. Both tables are by slot and action."""
    levels = np.arange(capacity + 1)
    to_go = np.where(levels >= least_end, 0.0, np.inf)
    for cost, move in zip(costs[::-1], np.broadcast_to(moves, costs.shape)[::-1], strict=True):
        after = levels[:, None] + move
        kept = (after >= 0) & (after <= capacity)
        to_go = np.where(kept, cost + to_go[after.clip(0, capacity)], np.inf).min(axis=1)
    return to_go[start] / len(costs)
