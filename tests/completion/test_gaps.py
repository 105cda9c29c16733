"""The kinds of gap in a mask."""

import numpy as np
import pytest

from tensorly_ttt._completion.gaps import kinds_of


@pytest.mark.parametrize("share", [0.0, 0.1, 0.3, 0.45])  # squares of odd and of even sides
@pytest.mark.parametrize("corner", [0, 9, 28])
def test_a_hole_is_told_from_scattered_gaps_also_at_an_edge(share, corner):
    hole, rim = np.zeros((2, 40, 40), bool)
    hole[corner : corner + 12, corner : corner + 12] = True
    rim[max(corner - 1, 0) : corner + 13, max(corner - 1, 0) : corner + 13] = True
    scattered = (np.random.default_rng(0).random(hole.shape) < share) & ~rim
    (found,) = (kind for kind in kinds_of(hole | scattered) if kind.is_wide)
    assert np.array_equal(found.where, hole)
    assert str(found) == f"the wide holes within [{corner}:{corner + 12}, {corner}:{corner + 12}]"


def test_the_tips_of_a_round_hole_belong_to_it_but_distant_gaps_do_not():
    row, column, frame = np.ogrid[:60, :60, :8]
    gaps = (np.hypot(row - 30, column - 30) <= 20) & (frame == 3)
    (kind,) = kinds_of(gaps)
    assert kind.is_wide
    assert np.array_equal(kind.where, gaps)
    gaps[2, 2, 6] = True
    assert [each.entries for each in kinds_of(gaps)] == [kind.entries, 1]
