import math

from hypothesis import given
from hypothesis import strategies as st

from pvjax.ranking import rank


def places(scores, **options):
    return {standing.name: standing.place for standing in rank(scores, **options)}


def test_a_candidate_that_lacks_runs_never_beats_a_complete_one():
    scores = {"fragile": [0.99, None], "nan": [math.nan, math.inf], "sound": [0.6, 0.7], "no": []}
    assert places(scores) == {"sound": 0, "fragile": 1, "nan": 2, "no": 2}
    assert [standing.complete for standing in rank(scores)] == [True, False, False, False]


def test_scores_that_differ_by_rounding_alone_are_tied():
    scores = {"a": [0.1, 0.2], "b": [0.15, 0.15], "c": [0.1, 0.1]}
    assert places(scores) == {"a": 0, "b": 0, "c": 2}
    assert places(scores, lower_is_better=True) == {"c": 0, "a": 1, "b": 1}


@given(st.lists(st.lists(st.sampled_from([None, math.nan, 0.25, 0.5, 1.0]), max_size=3)))
def test_places_do_not_depend_on_the_order_of_the_candidates(runs):
    scores = dict(enumerate(runs))
    assert places(scores) == places(dict(reversed(scores.items())))
