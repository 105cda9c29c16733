"""Searches along one positive number find thresholds that are known in closed form."""

import math

import pytest

from tensorly_ttt._numerics.bracketing import Bracket, zero_of


@pytest.mark.parametrize("threshold", [1e-3, 0.9, 700])
def test_a_bracket_closes_although_every_proposal_is_useless(threshold):
    bracket, value = Bracket(), 1.0
    for _ in range(25):
        if value < threshold:
            bracket.low = value
        else:
            bracket.high = value
        value = bracket.safeguarded(math.nan)
    assert threshold in bracket and bracket.is_within(1.001)


@pytest.mark.parametrize(("cube", "root"), [(1e-3, 0.1), (27, 3), (1e9, 48), (1e-9, 3 / 64)])
def test_a_zero_is_found_or_else_the_end_of_the_range(cube, root):
    assert zero_of(lambda x: x**3 - cube, 3, (-6, 4), 1e-6) == pytest.approx(root, rel=1e-5)
