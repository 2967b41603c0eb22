"""The models' coefficients, and the clones' weights and scores, of a fit of strategies."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, warn
from jaxipw.analysis.diagnostics import protocol_of
from jaxipw.analysis.fitting import Fitted, limit_warnings
from jaxipw.models import in_original_units, rescaling


def decision_coefficients(
    fitted: Fitted, model: str
) -> tuple[dict[str, list[Any]], np.ndarray, np.ndarray]:
    """Labels, estimates and the sample's influence, with a row for each coefficient."""
    protocol, thetas = protocol_of(fitted), fitted.weighting.solution.theta
    if all(each.model != model for each in protocol.decisions.values()):
        raise InputError(f"This fit of strategies has no {model} model.")
    solutions: Any = fitted.weighting.solution.at_boundary
    for warning in limit_warnings(protocol, solutions):
        warn(warning)
    assert fitted.correction is not None
    every: Any = fitted.correction.influence
    assert fitted.data.decisions is not None
    labels, estimates, influences, first = [], [], [], 0
    for name, decision in protocol.decisions.items():
        flat, unravel = _flattened(thetas[name])
        influence, first = every[first : first + len(flat)], first + len(flat)
        if decision.model != model:
            continue
        own, design = fitted.data.decisions[name][0].analysis.model, decision.subjects.design
        rescaled = rescaling(own, design.standardise, design.whiten)
        mapped = (in_original_units(own, unravel(axis), rescaled) for axis in np.eye(len(flat)))
        to_user = np.stack([_flattened(each)[0] for each in mapped], axis=1)
        terms, arms = (
            design.names[: len(fitted.data.decisions[name][0].design)],
            decision.subjects.arms[1:],
        )
        if len(flat) == len(terms) * len(arms) and isinstance(thetas[name], np.ndarray):
            order = np.arange(len(flat)).reshape(len(terms), -1).T.ravel()
            to_user, cells = to_user[order], [(arm, term) for arm in arms for term in terms]
        else:
            cells = [(None, f"theta[{k}]") for k in range(len(flat))]
        labels += [(decision.given, *cell) for cell in cells]
        estimates.append(to_user @ flat)
        influences.append(to_user @ influence[:, : fitted.sizes[0]])
    given, arm, term = map(list, zip(*labels, strict=True))
    named = {"previous": given, "treatment": arm} if model == "propensity" else {"treatment": given}
    return named | {"term": term}, np.concatenate(estimates), np.concatenate(influences)


def _flattened(theta: Any) -> tuple[np.ndarray, Any]:
    """As `ravel_pytree` does, but in NumPy."""
    leaves, structure = jax.tree.flatten(theta)

    def unravel(flat: np.ndarray) -> Any:
        parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = [x.reshape(leaf.shape) for x, leaf in zip(parts, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    return np.concatenate([leaf.ravel() for leaf in leaves]), unravel


def clone_frame(fitted: Fitted) -> pd.DataFrame:
    protocol, spells = protocol_of(fitted), fitted.spells
    periods, rows = protocol.periods, protocol.rows
    ends = pd.Index([None, *periods.causes], dtype=object, tupleize_cols=False)
    return pd.DataFrame(
        {
            "arm": pd.Index(fitted.subjects.arms, tupleize_cols=False).take(rows.arm),
            "id": fitted.subjects.index.to_numpy(),
            "trial": periods.decision_times[periods.step[protocol.first_period]][rows.trial],
            "start": rows.entry,
            "stop": spells.exit,
            "cause": ends.take(spells.status),
            "weight": fitted.weighting.weight * fitted.weighting.weight_unit,
        }
    )


def treatment_scores(fitted: Fitted) -> pd.DataFrame:
    periods = protocol_of(fitted).periods
    labels = periods.people.index.take(periods.subject), periods.decision_times[periods.step]
    index = pd.MultiIndex.from_arrays(labels, names=["id", "time"])
    columns = pd.Index(periods.treatment.values, name="treatment")
    return pd.DataFrame(fitted.decision_scores["propensity"].copy(), index, columns)
