"""A lottery for a citizens' panel: every panel meets the quotas, and chances are as even as can be.

The volunteers are made up.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

SEATS = 24

#: For each trait and group: its share of the people, and of those who volunteer.
TRAITS = {
    "gender": {"women": (0.51, 0.42), "men": (0.49, 0.58)},
    "age": {"under 30": (0.22, 0.10), "30 to 59": (0.48, 0.42), "60 or over": (0.30, 0.48)},
    "area": {"city": (0.45, 0.60), "town": (0.35, 0.30), "country": (0.20, 0.10)},
    "education": {"degree": (0.35, 0.62), "no degree": (0.65, 0.38)},
}


def volunteers(count: int = 200) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {
        trait: random.choice(list(groups), count, p=[pool for _, pool in groups.values()])
        for trait, groups in TRAITS.items()
    }


def build() -> tuple[tao.Problem, tao.Decision]:
    pool = volunteers()
    seat = cp.Variable(len(pool["age"]), boolean=True)
    quotas = [cp.sum(seat) == SEATS]
    for trait, groups in TRAITS.items():
        for group, (share, _) in groups.items():
            seats = (pool[trait] == group) @ seat
            quotas += [seats >= np.floor(share * SEATS), seats <= np.ceil(share * SEATS)]
    names = [f"V{number:03}" for number in range(seat.size)]
    chance = tao.Decision(tao.sets.MixedInteger(seat, quotas), name="chance", labels=names)
    return tao.Problem(tao.Leximin(chance), name="Panel lottery"), chance


if __name__ == "__main__":
    problem, chance = build()
    reference = problem.reference()
    odds, lottery = reference.point[chance], reference.mixture()
    print(f"Each volunteer's chance is between {odds.min():.1%} and {odds.max():.1%}.")
    print(lottery)
    # Publish the lottery first, and take the seed from a public draw afterwards.
    drawn = np.random.default_rng(2027).choice(len(lottery.weights), p=lottery.weights)
    print(f"Panel {drawn} is drawn:", np.flatnonzero(lottery.members[chance][drawn]))
