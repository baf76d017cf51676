"""The χ² with a choice of terms, against the plain one of `benchmarks/plain_loop.py`."""

import numpy as np
import plain_loop
import pytest
from helpers import batches, close

import dmlib

#: The rows of the plain fit functions.
ROWS = {-1: 0, 1: 1, 2: 2, "sigma": 3}
CHOICES = [(1, 2, "sigma"), (1, 2), (-1, 1, "sigma"), ("sigma", 1)]


def plain_masses(pair, terms, match):
    detectors = [batch.detector for batch in pair]
    rows = [ROWS[term] for term in terms]
    return np.array(
        [
            plain_loop.matched_mass(detectors, [b[i].energies_kev for b in pair], rows, match)
            for i in range(pair[0].n_experiments)
        ]
    )


@pytest.mark.parametrize("terms", CHOICES, ids=str)
@pytest.mark.parametrize("match", [False, True])
def test_a_choice_of_terms_agrees_with_a_plain_chi2(terms, match):
    pair = batches(40, n_events=200, n=8, q_min_kev=0.25)
    found = dmlib.estimate_mass(pair, chi2_terms=terms, match_cutoffs=match)
    ours = np.column_stack([found.value, found.lower, found.upper])
    # A matching that ends in a cycle has no single answer.
    settled = ~found.flag("cycled")
    assert settled.sum() >= 5
    assert ours[settled] == close(plain_masses(pair, terms, match)[settled], 0.01)


def test_the_papers_terms_are_the_default_and_others_differ():
    pair = batches(n=20)
    default = dmlib.estimate_mass(pair).value
    assert dmlib.estimate_mass(pair, chi2_terms=[-1, 1, 2, "sigma"]).value == close(default)
    assert dmlib.estimate_mass(pair, chi2_terms=[1, 2, "sigma"]).value != close(default, 1e-3)


def test_one_term_gives_the_closed_form():
    pair = batches(n_events=400, n=10)
    fitted = dmlib.estimate_mass(pair, chi2_terms=[1], match_cutoffs=False)
    closed = dmlib.estimate_mass(pair, "moment", n=1, match_cutoffs=False)
    assert fitted.value == close(closed.value, 1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"chi2_terms": ()},
        {"chi2_terms": "sigma"},
        {"chi2_terms": (1, 1)},
        {"chi2_terms": (0, 1)},
        {"chi2_terms": (1, "Sigma")},
        {"chi2_terms": (1, 2), "n": 2},
        {"chi2_terms": (1, 2), "method": "moment"},
        {"chi2_terms": (1, 2), "method": "conditional"},
    ],
    ids=str,
)
def test_terms_that_cannot_be_used_are_refused(arguments):
    with pytest.raises(dmlib.InputError):
        dmlib.estimate_mass(batches(n=None), **arguments)
