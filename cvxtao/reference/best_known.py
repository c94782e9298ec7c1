"""The best mixture that an inexact oracle leads to. It stands in for an optimum, and is none."""

import time
from dataclasses import replace

import numpy as np

from cvxtao.errors import SolverError
from cvxtao.model.form import Form, lifted
from cvxtao.model.multipliers import model_rows
from cvxtao.reference.certificate import Feasibility
from cvxtao.reference.columns import Hulls
from cvxtao.reference.limits import Limits
from cvxtao.reference.master import Rescaling
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.sets.base import is_exact
from cvxtao.sets.points import Points
from cvxtao.verdict.evaluator import Evaluator


def find_best_known(
    form: Form, solver: str | None, rtol: float, limits: Limits
) -> tuple[CertifiedOptimum, bool]:
    """Mix the answers until the oracles have no better one. Also say if the constraints are kept.

    In the form that comes back, each inexact set is the list of its answers.
    """
    started, model, hulls = time.perf_counter(), form.model, Hulls(form.model.actions, limits)
    found = hulls.solve(form, Rescaling(), solver, rtol)
    if found is None:
        raise SolverError(
            f"{solver or 'Every solver'} failed to mix the oracle's answers. Check that every "
            "ordinary variable is bounded, and that some answer is within each atom's domain."
        )
    sets = enumerate(model.actions.sets)
    known = model.offering(
        [s if is_exact(s) else Points(found.columns[i].members) for i, s in sets]
    )
    evaluator = Evaluator(known, solver)
    at = evaluator.measure(found.inputs[: model.size])
    is_kept = Feasibility(form, evaluator).check(replace(found, inputs=at.inputs)) is not None
    multipliers = np.r_[found.multipliers, found.solution.rows[form.count :]]
    best = CertifiedOptimum(
        at,
        at.value - found.solution.error,
        at.value,
        form=lifted(known),
        multipliers=found.multipliers,
        model_multipliers=(model_rows(form, multipliers), found.solution.cones),
        primal=found,
        columns=found.columns,
        accuracy=np.inf,
        method=hulls.method,
        solver=found.solution.solver,
        seconds=time.perf_counter() - started,
        is_open=True,
    )
    return best, is_kept
