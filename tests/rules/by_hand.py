"""What `Runs` means, written out for one switch."""

import itertools

import numpy as np


def switching_cost(on, cyclic, *, before=None, start_cost=0, stop_cost=0, **limits):
    """Return the total cost, or None if a rule is broken."""
    on = [round(float(level)) for level in on]
    least = limits.get("min_off", 1), limits.get("min_on", 1)
    most = limits.get("max_off") or np.inf, limits.get("max_on") or np.inf
    previous = [on[-1] if cyclic else int((before or 0) > 0), *on[:-1]]
    starts, stops = (
        sum(a < b for a, b in zip(*pair, strict=True)) for pair in ((previous, on), (on, previous))
    )
    if cyclic and len(set(on)) == 1:
        return None if np.isfinite(most[on[0]]) else 0.0
    past = [] if cyclic or not before else [int(before > 0)] * abs(before)
    runs = [
        (state, len(list(run))) for state, run in itertools.groupby(on * 3 if cyclic else past + on)
    ]
    for place, (state, length) in enumerate(runs):
        is_cut = place == len(runs) - 1 or (place == 0 and not past and (cyclic or not state))
        is_over = place == 0 and length == len(past)
        if (length < least[state] and not is_cut) or (length > most[state] and not is_over):
            return None
    if starts > limits.get("max_starts", np.inf):
        return None
    return starts * start_cost + stops * stop_cost


def least_spending(prices, **options):
    """Return the least ``prices @ on`` of the open schedules that keep the rules, or infinity.

    Of the beginnings that end in the same run after as many starts, only the cheapest goes on.
    """
    beginnings = [(0.0, ())]
    for price in prices:
        cheapest = {}
        for (spent, on), level in itertools.product(beginnings, (0, 1)):
            longer = spent + price * level, (*on, level)
            starts = switching_cost(longer[1], False, **options | {"start_cost": 1, "stop_cost": 0})
            if starts is not None:
                run = len(list(itertools.takewhile(level.__eq__, reversed(longer[1]))))
                key = level, run, starts * ("max_starts" in options)
                cheapest[key] = min(cheapest.get(key, longer), longer)
        beginnings = list(cheapest.values())
    return min(beginnings, default=(np.inf,))[0]


def random_options(random, cyclic):
    least = random.integers(1, 4, 2).tolist()
    every = {
        "min_on": least[0],
        "min_off": least[1],
        "max_on": least[0] + int(random.integers(3)),
        "max_off": least[1] + int(random.integers(4)),
        "max_starts": int(random.integers(4)),
        "start_cost": float(random.random()),
        "stop_cost": float(random.random()),
        "before": int(random.choice([-4, -2, -1, 1, 2, 4])),
    }
    return {
        k: v for k, v in every.items() if random.random() < 0.55 and not (cyclic and k == "before")
    }
