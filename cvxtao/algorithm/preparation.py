"""What `run`, `solve` and the controller do before their first step."""

import numpy as np

from cvxtao.algorithm.step import Step
from cvxtao.engines.choice import build_engine
from cvxtao.engines.numeric import NoRoomError
from cvxtao.model.form import Form
from cvxtao.model.model import Model
from cvxtao.reference.columns import Hulls
from cvxtao.reference.failures import require_bounded, require_feasible
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.results.context import Context
from cvxtao.verdict.evaluator import Evaluator


def prepare(
    call: str,
    form: Form,
    evaluator: Evaluator,
    reference: CertifiedOptimum | None,
    engine: str,
    solver: str | None,
    seed: int = 0,
) -> tuple[Context, Step]:
    """Build the engine, and make sure that the subproblem has a solution."""
    try:
        built, reason = build_engine(form, engine, solver)
    except NoRoomError:
        _find_the_cause(form.model, solver)
        raise
    is_a_box = not (len(form.kept.rows) or form.kept.cones or form.model.has_ordinary)
    if reference is None and not is_a_box and built.least_value(np.zeros(form.count)) == -np.inf:
        _find_the_cause(form.model, solver)
    context = Context(call, form, evaluator, reference, solver, built.name, reason, built.solver)
    return context, Step(form, built, seed)


def _find_the_cause(model: Model, solver: str | None) -> None:
    """Raise if the model is provably infeasible or unbounded."""
    hulls = Hulls(model.actions)
    feasible = require_feasible(model, hulls, solver)
    if feasible is not None and model.has_ordinary:
        require_bounded(model, hulls, solver, feasible)
