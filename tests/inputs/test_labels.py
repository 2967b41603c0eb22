"""Arms, causes and clusters keep the user's labels, and doubtful labels are reported."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw._util import limits
from tests.inputs.frames import cohort, large_cohort, read

WORDS = ["relapse", "relapse", "alive", "lost", "death", "alive", "alive", "relapse"]


@pytest.mark.parametrize(
    ("values", "reference", "arms", "guessed"),
    [
        ([1, 0], None, (0, 1), False),
        ([1.0, -1.0], None, (-1, 1), False),
        ([2.5, 0.5], None, (0.5, 2.5), False),
        ([True, False], None, (False, True), False),
        ([True, False], "True", (True, False), False),
        ([0, 1], "1", (1, 0), False),
        (["10", "9"], None, ("9", "10"), False),
        (["0", "1"], np.int64(1), ("1", "0"), False),
        (["placebo", "drug"], None, ("drug", "placebo"), True),
        ([b"placebo ", b"drug"], None, ("drug", "placebo"), True),
        (["c", "a", "b", "a"], " B", ("b", "a", "c"), False),
    ],
)
def test_the_reference_comes_first(values, reference, arms, guessed):
    column = values * (8 // len(values))
    subjects, _ = read(cohort(arm=column), reference=reference)
    assert repr(subjects.arms) == repr(arms)
    assert subjects.reference_is_guessed is guessed
    if not isinstance(values[0], bytes):
        assert [subjects.arms[code] for code in subjects.arm] == column


def test_declared_levels_set_the_order_and_unused_ones_vanish():
    values, levels = ["drug", "placebo"] * 4, ["unused", "placebo", "drug"]
    polars = pl.DataFrame(cohort(arm=values).to_dict("list"))
    for data in cohort(arm=pd.Categorical(values, levels)), polars.cast({"arm": pl.Enum(levels)}):
        subjects, _ = read(data)
        assert (subjects.arms, subjects.reference_is_guessed) == (("placebo", "drug"), False)
    assert read(polars.cast({"arm": pl.Categorical}))[0].reference_is_guessed


@pytest.mark.parametrize("dtype", [object, "category"])
def test_spellings_of_one_word_are_joined_with_a_note(dtype):
    arm = pd.Series(["Drug", "drug ", "Drug", "Placebo"] * 2, dtype=dtype)
    with pytest.warns(JaxipwWarning, match="'Drug', 'drug' were read as one label, 'Drug'"):
        subjects, _ = read(cohort(arm=arm))
    assert (subjects.arms, subjects.arm.tolist()) == (("Drug", "Placebo"), [0, 0, 0, 1] * 2)


def test_full_width_letters_spell_the_same_label():
    with pytest.warns(JaxipwWarning, match="were read as one label, 'drug'"):
        subjects, _ = read(cohort(arm=["drug", "\uff44rug", "drug", "placebo"] * 2))
    assert subjects.arms == ("drug", "placebo")


def test_invisible_spaces_in_a_frame_are_trimmed_as_in_a_file():
    subjects, _ = read(cohort(arm=["drug", "drug\u200b", "placebo", "\ufeffplacebo"] * 2))
    assert (subjects.arms, subjects.arm.tolist()) == (("drug", "placebo"), [0, 0, 1, 1] * 2)


def test_codes_that_may_be_distinct_are_not_joined():
    with pytest.raises(InputError, match="may or may not mean the same"):
        read(cohort(gene=["AA", "Aa", "aa", "AA"] * 2), covariates=["gene"])


@pytest.mark.parametrize(
    ("events", "censored", "causes", "status"),
    [
        ([0, 1, 2, 1], "0", (1, 2), [0, 1, 2, 1]),
        ([0, 1, 2, 1], 1, (0, 2), [1, 0, 2, 0]),
        ([0, 1, 2, 1], None, (0, 1, 2), [1, 2, 3, 2]),
        ([0, 9, 2, 1], ["0", 9.0], (1, 2), [0, 0, 2, 1]),
        (["0", "1", "2", "1"], 0, ("1", "2"), [0, 1, 2, 1]),
        ([False, True, True, False], 0, (True,), [0, 1, 1, 0]),
        ([False, True, True, False], "true", (False,), [1, 0, 0, 1]),
        (WORDS[2:6], ("Alive", "lost"), ("death",), [0, 0, 1, 0]),
    ],
)
def test_any_censoring_code(events, censored, causes, status):
    _, follow_up = read(cohort(event=events * 2), censored=censored)
    assert (repr(follow_up.causes), follow_up.status.tolist()) == (repr(causes), status * 2)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"event": [1, 2] * 4}, {}, "censoring code 0, so nobody is censored"),
        ({"event": WORDS}, {"censored": ["alive", "lsot"]}, "'lsot', so it has no effect"),
        ({"event": ["0", "1", "2", "?"] * 2}, {}, r"'\?' was read as an event"),
        ({"arm": ["0", "1", "1", "?"] * 2}, {}, r"'\?' was read as an arm"),
        ({"site": ["Leeds", "leeds", "York", "Hull"] * 2}, {"cluster": "site"}, "kept apart"),
    ],
)
def test_doubtful_labels_are_warned_of(changes, options, message):
    with pytest.warns(JaxipwWarning, match=message):
        assert len(read(cohort(**changes), **options)[0].notes) == 1


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"event": WORDS}, {}, "'alive', 'death', 'lost', 'relapse', and none is the censoring"),
        ({"event": WORDS}, {"censored": "alvie"}, "Did you mean 'alive'"),
        ({}, {"censored": "censored"}, "none is the censoring code"),
        ({}, {"censored": np.nan}, "none is the censoring code"),
        ({"event": 0}, {}, "Nobody has an event"),
        ({"w": [0, 0, 1, 1, 0, 1, 1, 0], "arm": [0, 1] * 4}, {"known_weights": "w"}, "Nobody"),
        ({"event": cohort().age}, {}, "labels of a few causes"),
        ({"arm": 1}, {}, "'arm' has only one arm, 1"),
        ({"arm": cohort().age}, {}, "continuous treatment"),
        ({"arm": pd.date_range("2020", periods=8)}, {}, "holds dates"),
        ({"arm": ["drug", "placebo"] * 4}, {"reference": "placbo"}, "Did you mean 'placebo'"),
        ({"w": cohort().arm}, {"sampling_weights": "w"}, "arm 0 .* weight of 0 in 'w'"),
        ({"arm": [0, 1, 2, 0] * 2, "p": 0.5}, {"known_propensity": "p"}, "needs two arms"),
        ({"site": "Leeds"}, {"cluster": "site"}, "only one cluster"),
        ({"w": cohort().x}, {"cluster": "x", "known_weights": "w"}, "cluster of positive weight"),
        ({"site": np.arange(8) * 1e17}, {"cluster": "site"}, "Read them as text"),
    ],
)
def test_unusable_labels_are_explained(changes, options, message):
    with pytest.raises(InputError, match=message):
        read(cohort(**changes), **options)


def test_a_row_of_no_weight_adds_no_cause_cluster_or_level():
    frame = cohort(w=[1, 1, 1, 1, 0, 1, 1, 1], site=list("bbccaddd"))
    subjects, follow_up = read(frame, sampling_weights="w", cluster="site", covariates="site")
    assert (follow_up.causes, follow_up.status.max()) == ((1,), 1)
    assert (subjects.n_clusters, subjects.cluster.tolist()) == (3, [0, 0, 1, 1, 0, 2, 2, 2])
    assert subjects.design.names == ("Intercept", "site[T.c]", "site[T.d]")


@pytest.mark.parametrize(
    "site", [["007", "7"], [2**60, 2**60 + 1], pd.date_range("2020", periods=2).tolist()]
)
def test_similar_clusters_stay_distinct(site):
    assert read(cohort(site=site * 4), cluster="site")[0].cluster.tolist() == [0, 1] * 4


@pytest.mark.parametrize(
    ("name", "limit", "size"),
    [
        ("arm", limits.MAX_ARMS, lambda result: len(result[0].arms)),
        ("event", limits.MAX_CAUSES, lambda result: len(result[1].causes)),
    ],
)
def test_the_limits_are_exact(name, limit, size):
    def attempt(count):
        labels = [f"k{row % count}" for row in range(500)]
        return read(large_cohort(500, **{name: labels}), censored=None)

    assert size(attempt(limit)) == limit
    with pytest.raises(InputError, match=f"the limit is {limit}"):
        attempt(limit + 1)


@pytest.mark.parametrize(
    "slip", ["relapse.", "relaspe", "<b>relapse</b>", "\x1b[31mrelapse", "re\tlapse"]
)
@pytest.mark.parametrize(("column", "noun"), [("arm", "arm"), ("event", "cause")])
def test_a_rare_label_that_resembles_a_common_one_is_reported(column, noun, slip):
    data = large_cohort(41, **{column: [slip] + ["relapse", "0"] * 20})
    with pytest.warns(JaxipwWarning) as caught:
        read(data)
    assert f"looks like 'relapse' but was read as a separate {noun}" in str(caught[0].message)


def test_rare_labels_that_are_plainly_different_are_not_reported():
    events = ["grade 3"] + ["non-relapse death"] * 2 + ["relapse", "grade 2", "alive"] * 30
    _, follow_up = read(large_cohort(93, event=events), censored="alive")
    assert len(follow_up.causes) == 4
