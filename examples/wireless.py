"""Link scheduling: close links cannot send together, and the worst off should send often."""

import cvxpy as cp
import networkx as nx

import cvxtao as tao


def build(conflicts: nx.Graph) -> tuple[tao.Problem, tao.Decision]:
    sending = tao.Decision(tao.sets.IndependentSets(conflicts), name="sending")
    return tao.Problem(cp.Maximize(cp.min(sending))), sending


if __name__ == "__main__":
    problem, sending = build(nx.random_geometric_graph(20, radius=0.3, seed=3))
    plan = problem.plan(12)
    print(plan)
    print("\nWhich links send in each slot:")
    for slot in plan.slots():
        print("  " + "".join("#" if on else "." for on in slot[sending]))
