"""What to tell the user about a propensity model that has no solution."""

import numpy as np

from jaxipw._util.errors import EstimationError
from jaxipw.inputs import Subjects, listing, show
from jaxipw.models import (
    PropensityModel,
    Solution,
    Status,
    TreatmentModel,
    WeightModel,
    is_built_in,
    suspected_fault,
)


def raise_if_unsolved(solution: Solution, subjects: Subjects, model: TreatmentModel) -> None:
    name = f"The propensity model {model!r}"
    status = Status(int(solution.status))
    if status >= Status.SINGULAR and isinstance(model, WeightModel):
        raise EstimationError(
            f"No weights meet the conditions of {model.title}. {_out_of_reach(model, subjects)}"
            "Use fewer covariates, group rare levels, or take the smaller arm as the estimand."
        )
    if status >= Status.SINGULAR and isinstance(model, PropensityModel) and not is_built_in(model):
        sizes = len(subjects.design.names), len(subjects.arms)
        if fault := suspected_fault(model, status, *sizes):
            raise EstimationError(f"{name} cannot be fitted. {fault}")
    if status == Status.SEPARATED:
        raise EstimationError(
            f"{name} shows complete separation: the covariates "
            f"({listing(subjects.design.names[1:], 10)}) rule out an arm for every subject, so "
            "there is no overlap to weight by. Remove or coarsen the covariate that determines "
            "treatment, keep only subjects who could have had each arm, or penalise the fit with "
            "propensity=jaxipw.propensity.Ridge()."
        )
    advice = (
        ""
        if is_built_in(model)
        else " The model must be smooth in its parameters. Try jaxipw.propensity.check(model), and "
        "other starting values."
    )
    if status == Status.SINGULAR:
        raise EstimationError(
            f"{name} has a singular Jacobian at its solution: the data do not determine all of its "
            f"parameters, so they have no standard errors. Remove redundant ones, or add a "
            f"penalty.{advice}"
        )
    if status == Status.NOT_CONVERGED:
        raise EstimationError(
            f"{name} did not converge. Its equations may have no solution on these data, as under "
            "separation or where balance is impossible. Use fewer covariates, group rare levels, "
            f"or use propensity=jaxipw.propensity.Ridge().{advice}"
        )


def _out_of_reach(model: WeightModel, subjects: Subjects) -> str:
    names, columns = subjects.design.balance_columns()
    sampled = np.ones(len(subjects.arm)) if subjects.case_weight is None else subjects.case_weight
    labels, blamed = np.array(names, object), model.out_of_reach(columns, subjects.arm, sampled)
    return "".join(
        f"Arm {show(label)} cannot reach the target's mean of {listing(labels[own])}. "
        for label, own in zip(subjects.arms, () if blamed is None else blamed, strict=False)
        if own.any()
    )
