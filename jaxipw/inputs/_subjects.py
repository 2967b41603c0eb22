"""What is known of each subject at baseline: arm, covariates, weights and cluster.

Subjects with a missing value, and those without weight, do not count. `read_counted` leaves them
out.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxipw._util import limits
from jaxipw._util.errors import InputError, warn
from jaxipw._util.text import are_one_label, listing, show
from jaxipw.inputs._columns import Column, Mask, read_probabilities, read_weights
from jaxipw.inputs._covariates import ColumnList
from jaxipw.inputs._design import DesignMatrix
from jaxipw.inputs._labels import Codes, Labels, factorise, namesakes, read_arms, read_ids
from jaxipw.inputs._request import TableRequest
from jaxipw.inputs._target import Target, read_design, read_target

if TYPE_CHECKING:
    from jaxipw.inputs._clones import Protocol
    from jaxipw.inputs._follow_up import FollowUp
    from jaxipw.inputs._stays import Stays


_RESTORE = "Correct the weights, or remove that arm's rows."

# What happened to the subjects. Like them, it can tell whether it `agrees` with a fuller reading.
AnyCourse = TypeVar("AnyCourse", "FollowUp", "Stays")


@dataclass(frozen=True, eq=False)
class Subjects:
    """One entry for each subject that was kept. No array shares memory with the user's table.

    Attributes:
        index: The labels of the kept subjects: the frame's index or, for long data, the ids.
        input_index: The labels of all subjects, kept or not.
        kept: Which of those were kept, or None if all were.
        set_aside: Which of those that were not kept have a weight of 0, and so are no loss.
        arm: Positions in `arms`.
        arms: The user's labels, the reference first.
        reference_is_guessed: Whether only the alphabet chose the reference.
        design: The covariates of the propensity model.
        case_weight: The sampling weights.
        known_weight: Balancing weights made elsewhere.
        known_propensity: The probability of the second of two arms or, from a `learner`, of each.
        cluster: Codes from 0.
        cluster_labels: What each code stands for.
        n_clusters: The number of clusters of positive weight, or 0 if there are none.
        columns: The name of the column in each role, keyed by the option that named it.
        notes: What the reader changed or doubted. Each has been issued as a warning.
        with_weightless: The subjects and their follow-up as read with those set aside, if they
            could be. Some stored bootstraps were run on that reading.
        within: For a subgroup, the index of the whole input and the positions of its own rows.
        stays: For long data, the input's index, and each row's position in `input_index` or -1.
        target: The population that the subjects are to stand for, if it is from elsewhere.
        trimmed: How many of each arm were set aside for their extreme scores.
        learner: A description of the classifier that gave the scores.
        protocol: With treatment strategies, what stands behind these subjects, who are then the
            rows of clones.
    """

    index: pd.Index
    input_index: pd.Index
    kept: Bool[np.ndarray, " input"] | None
    arm: Int[np.ndarray, " subject"]
    arms: tuple[Any, ...]
    reference_is_guessed: bool
    design: DesignMatrix
    case_weight: Float[np.ndarray, " subject"] | None
    known_weight: Float[np.ndarray, " subject"] | None
    known_propensity: Float[np.ndarray, " subject *arm"] | None
    cluster: Int[np.ndarray, " subject"] | None
    cluster_labels: Any
    n_clusters: int
    columns: dict[str, Hashable]
    notes: tuple[str, ...] = ()
    set_aside: Bool[np.ndarray, " input"] | None = None
    with_weightless: tuple["Subjects", Any] | None = None
    within: tuple[pd.Index, Int[np.ndarray, " input"]] | None = None
    stays: tuple[pd.Index, Int[np.ndarray, " stay"]] | None = None
    target: Target | None = None
    trimmed: tuple[int, ...] = ()
    learner: str | None = None
    protocol: "Protocol | None" = None

    @property
    def estimates_propensity(self) -> bool:
        return self.known_propensity is None and self.known_weight is None

    @property
    def has_weight(self) -> Mask:
        found = positive(self.case_weight, self.known_weight)
        return np.ones(len(self.arm), bool) if found is None else found

    @property
    def n_units(self) -> int:
        """The independent ones that have weight: clusters, or else subjects."""
        return self.n_clusters or int(np.count_nonzero(self.has_weight))

    @cached_property
    def sample(self) -> "Subjects":
        """All whose sampling adds to a variance: these, and then any rows of the target.

        Each of those is in arm 0, has the first subject's scores, and is a cluster of its own.
        """
        if self.protocol is not None:
            return self.protocol.sample
        if self.target is None or self.design.stacked is None:
            return self
        rows, n = self.target.index, len(self.arm)
        case_weight = np.ones(n) if self.case_weight is None else self.case_weight
        changes: dict[str, Any] = {}
        if self.cluster is not None:
            own = len(self.cluster_labels) + np.arange(len(rows), dtype=self.cluster.dtype)
            changes["cluster"] = np.append(self.cluster, own)
            changes["cluster_labels"] = self.cluster_labels.append(rows)
            changes["n_clusters"] = self.n_clusters + len(rows)
        if (scores := self.known_propensity) is not None:
            changes["known_propensity"] = np.concatenate([scores, scores[[0] * len(rows)]])
        return replace(
            self,
            index=self.index.append(rows),
            arm=np.pad(self.arm, (0, len(rows))),
            design=self.design.stacked,
            case_weight=np.append(case_weight, self.target.case_weight),
            **changes,
        )

    def agrees(self, others: "Subjects", chosen: Mask) -> bool:
        """Whether these are the `chosen` subjects of the `others`, read the same way."""
        # Beside known weights, the covariates serve only the balance table.
        same_design = self.known_weight is not None and positive(others.case_weight) is None
        same_design = same_design or is_part(self.design, others.design, chosen)
        return same_design and self.arms == others.arms


def is_part(design: DesignMatrix | None, whole: DesignMatrix | None, chosen: Mask) -> bool:
    if design is None or whole is None:
        return design is whole
    return design.names == whole.names and np.array_equal(design.columns, whole.columns[:, chosen])


def positive(*factors: Float[np.ndarray, " subject"] | None) -> Mask | None:
    """The subjects to whom each of these weights is positive, or None if that is everyone."""
    masks = [weight > 0 for weight in factors if weight is not None and weight.min() == 0]
    return np.logical_and.reduce(masks) if masks else None


def read_baseline(request: TableRequest, reference: Any) -> Subjects:
    """The subjects, from columns that are complete and have one row for each."""
    treatment = request["treatment"]
    arms, guessed = read_arms(treatment, reference, request.notes)
    case_weight, known_weight = (
        read_weights(request[role]) if role in request.roles else None
        for role in ("sampling_weights", "known_weights")
    )
    sampled, active = positive(case_weight), positive(case_weight, known_weight)
    _check_arms_have_weight(request, arms, active)
    cluster, cluster_labels, n_clusters = read_clusters(request, sampled, active)
    covariates = request.models.get("covariates", ColumnList("covariates", ()))
    design = read_design(request, covariates, sampled)
    return Subjects(
        index=treatment.rows.index,
        input_index=request.index,
        kept=request.kept,
        arm=arms.codes,
        arms=arms.values,
        reference_is_guessed=guessed,
        design=design,
        case_weight=case_weight,
        known_weight=known_weight,
        known_propensity=_known_propensity(request, arms),
        cluster=cluster,
        cluster_labels=cluster_labels,
        n_clusters=n_clusters,
        columns=request.roles,
        target=read_target(request, design),
    )


def _check_arms_have_weight(request: TableRequest, arms: Labels, active: Mask | None) -> None:
    weighted = arms.occurring(active)
    if empty := [arm for code, arm in enumerate(arms.values) if code not in weighted]:
        raise InputError(f"{_all_weightless(request, empty)} {_RESTORE}")


def _note_arms_without_weight(request: TableRequest, counted: TableRequest) -> None:
    """Say which arms went with the rows of weight 0. That is an error if only one is left."""
    seen, left = (_arms_in(each["treatment"]) for each in (request, counted))
    if empty := [arm for arm in seen if arm not in left and not _is_respelt(arm, left)]:
        if len(left) < 2:
            raise InputError(f"{_all_weightless(request, empty)} {_RESTORE}")
        counted.notes.append(f"{_all_weightless(request, empty)} It is left out.")


def _is_respelt(arm: Any, others: list[Any]) -> bool:
    return any(are_one_label([arm, others[k]]) for k in namesakes(arm, others))


def _arms_in(column: Column) -> list[Any]:
    values = pd.unique(column.values if column.missing is None else column.values[~column.missing])
    values = values[: limits.MAX_ARMS + 1].tolist()
    return [column.levels[code] for code in values] if column.is_coded else values


def _all_weightless(request: TableRequest, arms: list[Any]) -> str:
    sources = [column.name for column in request.weight_columns]
    return (
        f"Everyone in arm {listing(arms)} of column {show(request.roles['treatment'])} has a "
        f"weight of 0 in {' or '.join(map(show, sources))}."
    )


def _known_propensity(request: TableRequest, arms: Labels) -> Float[np.ndarray, " subject"] | None:
    if "known_propensity" not in request.roles:
        return None
    if len(arms.values) > 2:
        raise InputError(
            f"known_propensity needs two arms, but column {show(request.roles['treatment'])} has "
            f"{listing(arms.values)}. Give known_weights: 1 / P(the subject's own arm)."
        )
    return read_probabilities(request["known_propensity"])


def read_clusters(
    request: TableRequest, sampled: Mask | None, active: Mask | None
) -> tuple[Codes | None, Any, int]:
    if "cluster" not in request.roles:
        return None, (), 0
    column = request["cluster"]
    codes, labels = read_ids(column, request.notes)
    n_clusters = int(np.count_nonzero(np.bincount(codes, active)))
    if n_clusters == 1:
        cluster = "cluster of positive weight" if request.weight_columns else "cluster"
        raise InputError(
            f"{column} has only one {cluster}. "
            "A variance between clusters needs at least two, and is reliable only with dozens."
        )
    if sampled is not None:  # a cluster of no weight must not count, so its rows join another
        has_weight = np.bincount(codes, sampled) > 0
        codes, used = factorise(np.where(has_weight[codes], codes, has_weight.argmax()))
        labels = labels[used]
    return codes, labels, n_clusters


def read_counted(
    request: TableRequest,
    read: Callable[[TableRequest], tuple[Subjects, AnyCourse]],
    without: Mask | None = None,
) -> tuple[Subjects, AnyCourse]:
    """Apply `read`, which takes complete columns, and warn of each note that it leaves.

    The subjects with weight are read first and alone, so the others can cause no error and move no
    spline knot. The others are then read in as well if that changes nothing, since they still have
    propensity scores, and since unmatched subjects belong in the balance before matching.

    Those whom the reading is to be `without` are set aside, as if the table lacked them.
    """
    if without is not None:
        found, course = read_counted(request.part(~without), read)
        kept, set_aside = ~without, without.copy()
        kept[~without] = True if found.kept is None else found.kept
        set_aside[~without] = False if found.set_aside is None else found.set_aside
        return replace(found, input_index=request.index, kept=kept, set_aside=set_aside), course
    weightless = request.weightless()
    counted, dropped = request.counted_part()
    if weightless is not None:
        _note_arms_without_weight(request, counted)
    subjects: Subjects
    try:
        subjects, course = read(counted)
    except InputError as error:
        # The rows that were dropped may be the cause.
        raise InputError(f"{error} {dropped}".rstrip()) from error.__cause__
    if weightless is not None:
        subjects = replace(subjects, set_aside=weightless)
        with suppress(InputError):
            whole = _with_weightless(request, counted, weightless)
            subjects, course = _fuller((subjects, course), read(whole), weightless)
    notes = tuple(dict.fromkeys(filter(None, (dropped, *subjects.notes))))
    for note in notes:
        warn(note)
    return replace(subjects, notes=notes), course


def _with_weightless(
    request: TableRequest, counted: TableRequest, weightless: Mask
) -> TableRequest:
    assert counted.kept is not None
    request = request.with_any_cluster(weightless)
    return request.only(counted.kept | (weightless & ~request.incomplete()))


def _fuller(
    counted: tuple[Subjects, AnyCourse], whole: tuple[Subjects, AnyCourse], weightless: Mask
) -> tuple[Subjects, AnyCourse]:
    (few, their_course), (every, course) = counted, whole
    kept = np.ones(len(weightless), bool) if every.kept is None else every.kept
    chosen = ~weightless[kept]
    if few.agrees(every, chosen) and their_course.agrees(course, chosen):
        return replace(every, set_aside=weightless & ~kept), course
    return replace(few, with_weightless=whole), their_course
