"""What `run`, `solve` and the controller do before their first step."""

from cvxtao.algorithm.outcome import Setting
from cvxtao.algorithm.step import Step
from cvxtao.engines.choice import build_engine
from cvxtao.engines.numeric import NoRoomError
from cvxtao.model.form import Form
from cvxtao.reference.columns import Hulls
from cvxtao.reference.failures import require_bounded, require_feasible
from cvxtao.reference.reference import Reference
from cvxtao.verdict.gauge import Gauge


def prepare(
    call: str,
    form: Form,
    gauge: Gauge,
    reference: Reference | None,
    engine: str,
    solver: str | None,
) -> tuple[Setting, Step]:
    """Build the engine, and make sure that the subproblem has a solution."""
    model = form.model
    try:
        built, reason = build_engine(form, engine, solver)
        step = Step(form, built)
        if reference is None and (model.has_ordinary or form.program.cones):
            zero = form.floor.clip(0.0)
            if built.least_value(zero) == -float("inf"):
                built.minimize(zero)
    except NoRoomError:
        # The cause is in the model if it can be proved there.
        hulls = Hulls(model.actions, float("inf"))
        feasible = require_feasible(model, hulls, solver)
        if feasible is not None and model.has_ordinary:
            require_bounded(model, hulls, solver, feasible)
        raise
    return Setting(call, form, gauge, reference, solver, built.name, reason, built.solver), step
