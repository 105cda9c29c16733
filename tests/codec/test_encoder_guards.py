"""The encoder measures what it wrote, so a fault before that costs bytes and never the bound."""

import numpy as np
import pytest
from reference import error, gaussian, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt._files.codec import encoder, planning

CUBE = 100 * smooth_image(45, 38, 20) + gaussian((45, 38, 20))
MEASURES = {
    "rel_error": lambda y: error(CUBE, y),
    "rmse": lambda y: np.sqrt(np.mean((CUBE - y) ** 2)),
    "max_error": lambda y: np.abs(CUBE - y).max(),
}


def reloaded(x, **target):
    return ttt.load(ttt.compress(x, minimize="bytes", verbose=False, **target).to_bytes())


@pytest.mark.parametrize(("name", "bound"), [("rel_error", 0.01), ("rmse", 2), ("max_error", 3)])
def test_a_bound_holds_although_the_writer_is_faulty(monkeypatch, name, bound):
    def faulty(quantised, **options):
        return write(quantised._replace(step=1.005 * quantised.step), **options)

    write, sound = encoder.write_quantised, reloaded(CUBE, **{name: bound})
    monkeypatch.setattr(encoder, "write_quantised", faulty)
    result = reloaded(CUBE, **{name: bound})
    assert MEASURES[name](result.to_tensor()) <= bound
    assert result.nbytes > 10 * sound.nbytes  # The fault was met, and the entries went verbatim.


@pytest.mark.parametrize("target", [{"max_bytes": 1500}, {"ratio": CUBE.nbytes / 1500}], ids=str)
def test_a_budget_holds_although_every_proposed_step_is_too_fine(monkeypatch, target):
    monkeypatch.setattr(planning.Sketch, "step_for_bits", lambda self, bits: 0.1)
    assert 500 < reloaded(CUBE, **target).nbytes <= 1500
