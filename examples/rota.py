"""An on-call rota: 12 people fill 3 roles for 26 weeks, with absences and a week's rest.

The names and the absences are made up.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

PEOPLE = ["Ann", "Bob", "Cy", "Dee", "Eli", "Fay", "Gus", "Hal", "Ida", "Jo", "Kim", "Lee"]
ROLES, LOADS, WEEKS = ["primary", "secondary", "backup"], [3, 2, 1], 26
HOURS = np.array([1] * 9 + [0.8, 0.6, 0.5])  # As a share of full time.


def build() -> tuple[tao.Problem, tao.Decision]:
    allowed = np.ones((WEEKS, len(PEOPLE), len(ROLES)), bool)
    allowed[:, 10:, 0] = False  # Kim and Lee are never primary.
    for person in range(len(PEOPLE)):
        for week in (5 * person % 25, (5 * person + 11) % 25):  # Two absences of two weeks.
            allowed[week : week + 2, person] = False
    teams = tao.sets.Assignment(allowed.shape[1:], exact="columns", allowed=tao.Signal(allowed))
    duty = tao.Decision(teams, name="duty", labels=[PEOPLE, ROLES])
    share = sum(LOADS) * HOURS / HOURS.sum()
    heaviest = cp.max(duty @ LOADS / share).set_label("load over share")
    rest = tao.Runs(cp.sum(duty, axis=1), max_on=1)  # Nobody serves two weeks running.
    return tao.Problem(cp.Minimize(heaviest), rules=[rest]), duty


if __name__ == "__main__":
    problem, duty = build()
    plan = problem.plan()
    print(plan, end="\n\n")
    print("week", *(f"{role:>10}" for role in ROLES))
    for week, team in enumerate(plan.schedule[duty], 1):
        print(f"{week:4}", *(f"{PEOPLE[person]:>10}" for person in team.argmax(axis=0)))
