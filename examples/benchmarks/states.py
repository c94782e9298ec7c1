"""Plans with states: batteries, heat pumps and generators, beside programs and rules by hand.

Every schedule's cost, and whether it keeps the rules, comes from the simulators in `plants`.
"""

import math
from functools import partial

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples.benchmarks import choices, plants

#: The charge of battery-year is always a multiple of this, in kWh.
LATTICE = 0.2
#: The thermostat starts the pump below the first temperature, and stops it above the second.
BAND = 20.3, 20.8


def plan(plant, **options) -> dict:
    problem, decisions = plant.build()
    try:
        result = problem.plan(**options)
    except tao.SolverError:
        return {}
    value, bound = result.value * result.steps, result.bound * result.steps
    return {"slots": [result.schedule[x] for x in decisions], "value": value, "bound": bound}


def dynamic_program(battery: plants.Battery) -> dict:
    """Carry the least cost to go back over the lattice of charges, and then follow it forward."""
    levels, top = np.array(battery.LEVELS), round(battery.CAPACITY / LATTICE)
    after = np.c_[: top + 1] + np.rint(battery.change(levels) / LATTICE).astype(int)
    after[(after < 0) | (after > top)] = top + 1
    to_go, best = np.r_[np.zeros(top + 1), np.inf], []
    for bills in battery.bills(levels[:, None]).T[::-1]:
        totals = bills + to_go[after]
        best.append(totals.argmin(axis=1))
        to_go[:-1] = totals.min(axis=1)
    charge, power = round(battery.START / LATTICE), []
    least = to_go[charge]
    for choice in best[::-1]:
        power.append(levels[choice[charge]])
        charge = after[charge, choice[charge]]
    return {"slots": [np.array(power)], "value": least, "bound": least}


def plain_cvxpy(battery: plants.Battery, solver: str) -> dict:
    power, charge = cp.Variable(battery.hours, bounds=[-5, 5]), cp.Variable(battery.hours + 1)
    grid = battery.loads + power
    problem = cp.Problem(
        cp.Minimize(battery.prices @ grid + battery.FEE * cp.sum(cp.pos(grid))),
        [
            charge[0] == battery.START,
            charge[1:] == charge[:-1] + power,
            charge >= 0,
            charge <= battery.CAPACITY,
        ],
    )
    return {"value": problem.solve(solver), "slots": [power.value]}


def thermostat(heater: plants.HeatPumps) -> dict:
    """Have `evaluate` judge the log of a thermostat that ignores the prices."""
    temp, on, age, log = heater.start, False, heater.MIN_OFF, []
    for slot in range(len(heater.prices)):
        wants_a_change = temp[0] > BAND[1] if on else temp[0] < BAND[0]
        if wants_a_change and age >= (heater.MIN_ON if on else heater.MIN_OFF):
            on, age = not on, 0
        log.append([float(on)])
        temp, age = heater.after(slot, temp, on), age + 1
    result = heater.build()[0].evaluate(np.array(log))
    assert not result.breaches
    value, bound = result.value * len(log), result.bound * len(log)
    return {"slots": [np.array(log)], "value": value, "bound": bound}


def simulated(name: str, way) -> dict:
    """Time it after a call that loads the kernels. A battery's figures are its saving."""
    plant = plants.PLANTS[name]()
    way(plants.fleet(20) if name.startswith("fleet") else plant)
    found = choices.clocked(partial(way, plant))
    if "slots" not in found:
        return found
    total = plant.total(*found.pop("slots"))
    assert math.isclose(total, found["value"], rel_tol=1e-6)
    found["value"] = total
    if isinstance(plant, plants.Battery):
        found |= {key: plant.bills(0).sum() - found[key] for key in {"value", "bound"} & {*found}}
    return found


def _cells(found: dict) -> list:
    value, bound = found.get("value"), found.get("bound")
    total = "no plan" if value is None else f"{value:,.3f}"
    proof = ("-", "-") if bound is None else (f"{bound:,.3f}", f"{abs(value / bound - 1):.2%}")
    return [total, *proof, found["wall"], found["cpu"], round(found["peak"])]


def states(measured, table, row) -> None:
    if missing := [str(path) for path in plants.FILES if not path.exists()]:
        print(f"\nThe part `states` needs {', '.join(missing)}.")
        return
    heading = "workload", "way", "total", "bound", "gap", "s", "CPU s", "peak MB"
    tables = {
        "Plans with states": [
            ("battery-year", "plan", plan),
            ("battery-year", "NumPy by hand", dynamic_program),
            ("battery-wear", "plan", plan),
            ("battery-leak", "plan", plan),
            ("battery-box", "plan", plan),
            ("battery-box", "CVXPY, HiGHS", partial(plain_cvxpy, solver=cp.HIGHS)),
            ("battery-box", "CVXPY, Clarabel", partial(plain_cvxpy, solver=cp.CLARABEL)),
            ("heater-month", "plan", plan),
            ("heater-month", "evaluate a thermostat", thermostat),
            ("fleet-100", "plan", plan),
            ("water-filling", "plan", plan),
            ("commitment-73", "plan", plan),
        ],
        # A fleet's search uses the time that it is given, so compare the gaps.
        "Ten times the size": [
            ("battery-tenth", "plan", plan),
            ("battery-year", "plan", plan),
            ("fleet-100", "plan, 2 s", partial(plan, time_limit=2)),
            ("fleet-1000", "plan, 20 s", partial(plan, time_limit=20)),
            ("fleet-100, ten days", "plan, 20 s", partial(plan, time_limit=20)),
        ],
    }
    for title, lines in tables.items():
        table(title, *heading)
        for name, label, way in lines:
            row(name, label, *_cells(measured(simulated, name, way)))
