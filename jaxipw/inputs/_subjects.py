"""What is known of each subject at baseline: arm, covariates, weights and cluster."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxipw._errors import InputError
from jaxipw.inputs._arms_and_events import read_arms
from jaxipw.inputs._covariates import ColumnList
from jaxipw.inputs._design import Design
from jaxipw.inputs._labels import Codes, Labels, factorise, read_ids
from jaxipw.inputs._messages import Mask, listing, show
from jaxipw.inputs._numbers import probabilities, weights
from jaxipw.inputs._request import Request


@dataclass(frozen=True, eq=False)
class Subjects:
    """One entry for each subject that was kept. No array shares memory with the user's table.

    Attributes:
        index: The labels of the kept subjects: the frame's index or, for long data, the ids.
        input_index: The labels of all subjects, kept or not.
        kept: Which of those were kept, or None if all were.
        arm: Positions in `arms`.
        arms: The user's labels, the reference first.
        reference_is_guessed: Whether only the alphabet chose the reference.
        design: The covariates of the propensity model.
        case_weight: The sampling weights.
        known_weight: Balancing weights made elsewhere.
        known_propensity: The probability of the second of two arms.
        cluster: Codes below `n_clusters`.
        n_clusters: The number of clusters of positive case weight, or 0 if there are none.
        columns: The name of the column in each role, keyed by the option that named it.
        notes: What the reader changed or doubted. Each has been issued as a warning.
    """

    index: pd.Index
    input_index: pd.Index
    kept: Bool[np.ndarray, " input"] | None
    arm: Int[np.ndarray, " subject"]
    arms: tuple[Any, ...]
    reference_is_guessed: bool
    design: Design
    case_weight: Float[np.ndarray, " subject"] | None
    known_weight: Float[np.ndarray, " subject"] | None
    known_propensity: Float[np.ndarray, " subject"] | None
    cluster: Int[np.ndarray, " subject"] | None
    n_clusters: int
    columns: dict[str, Hashable]
    notes: tuple[str, ...] = ()

    @property
    def estimates_propensity(self) -> bool:
        return self.known_propensity is None and self.known_weight is None


def positive(*factors: Float[np.ndarray, " subject"] | None) -> Mask | None:
    """The subjects to whom each of these weights is positive, or None if that is everyone."""
    masks = [weight > 0 for weight in factors if weight is not None and weight.min() == 0]
    return np.logical_and.reduce(masks) if masks else None


def read_baseline(request: Request, reference: Any, kept: Mask | None) -> Subjects:
    """The subjects, from columns that are complete and have one row for each."""
    treatment = request["treatment"]
    arms, guessed = read_arms(treatment, reference, request.notes)
    case_weight, known_weight = (
        weights(request[role]) if role in request.roles else None
        for role in ("sampling_weights", "known_weights")
    )
    sampled, active = positive(case_weight), positive(case_weight, known_weight)
    _check_arms_have_weight(request, arms, active)
    cluster, n_clusters = _clusters(request, sampled, active)
    covariates = request.models.get("covariates", ColumnList("covariates", ()))
    return Subjects(
        index=treatment.rows.index,
        input_index=request.index,
        kept=kept,
        arm=arms.codes,
        arms=arms.values,
        reference_is_guessed=guessed,
        design=covariates.design(request.columns, treatment.rows, sampled, request.notes),
        case_weight=case_weight,
        known_weight=known_weight,
        known_propensity=_known_propensity(request, arms),
        cluster=cluster,
        n_clusters=n_clusters,
        columns=request.roles,
    )


def _check_arms_have_weight(request: Request, arms: Labels, active: Mask | None) -> None:
    weighted = arms.occurring(active)
    if empty := [arm for code, arm in enumerate(arms.values) if code not in weighted]:
        sources = [name for role, name in request.roles.items() if role.endswith("_weights")]
        raise InputError(
            f"Everyone in arm {listing(empty)} of column {show(request.roles['treatment'])} has a "
            f"weight of 0 in {' or '.join(map(show, sources))}. Correct the weights, or remove "
            "that arm's rows."
        )


def _known_propensity(request: Request, arms: Labels) -> Float[np.ndarray, " subject"] | None:
    if "known_propensity" not in request.roles:
        return None
    if len(arms.values) > 2:
        raise InputError(
            f"known_propensity needs two arms, but column {show(request.roles['treatment'])} has "
            f"{listing(arms.values)}. Give known_weights: 1 / P(the subject's own arm)."
        )
    return probabilities(request["known_propensity"])


def _clusters(
    request: Request, sampled: Mask | None, active: Mask | None
) -> tuple[Codes | None, int]:
    if "cluster" not in request.roles:
        return None, 0
    column = request["cluster"]
    codes, _ = read_ids(column, request.notes)
    if np.ptp(codes if active is None else codes[active]) == 0:
        raise InputError(
            f"{column} has only one cluster{'' if active is None else ' of positive weight'}. "
            "A variance between clusters needs at least two, and is reliable only with dozens."
        )
    if sampled is not None:  # a cluster of no weight must not count, so its rows join another
        has_weight = np.bincount(codes, sampled) > 0
        codes, _ = factorise(np.where(has_weight[codes], codes, has_weight.argmax()))
    return codes, int(codes.max()) + 1
