"""Each tool meets the example inputs of all the others, and is right or says that it is not."""

import contextlib
import doctest
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
import tensorly.datasets
from reference import error

import tensorly_ttt as ttt
from tensorly_ttt._files.cli.examples import EXAMPLES

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("doc/*.rst"))]
CALLS_A_TOOL = re.compile(r"ttt\.(?!random_ttt)|decomposition|tenalg|print|import|backend")
LONGEST_SIDE = 16  # of the modes before the tube; larger inputs are cropped, to keep this quick


def arrays_in(page):
    """Run the lines that only build inputs. Those that need a tool's result fail, and are left."""
    names = {"np": np, "tl": tl, "ttt": ttt}
    for example in doctest.DocTestParser().get_examples(page.read_text(encoding="utf-8")):
        if not CALLS_A_TOOL.search(example.source):
            with contextlib.suppress(NameError, AttributeError):
                exec(example.source, names)
            for name, value in names.items():
                if isinstance(value, np.ndarray) and value.dtype != bool:
                    yield f"{page.stem}-{name}", value


def example_inputs():
    found = {}
    built_in = [(name, example.make()) for name, example in EXAMPLES.items()]
    for name, x in [*built_in, *(each for page in PAGES for each in arrays_in(page))]:
        if x.ndim >= 3 and x.size >= 1000 and np.isfinite(x).all():
            x = x[(slice(LONGEST_SIDE),) * (x.ndim - 1)][..., :64] * 1.0
            found.setdefault(x.tobytes(), pytest.param(x, id=name))
    return list(found.values())


INPUTS = example_inputs()


@contextlib.contextmanager
def unless_it_warns():
    with (
        warnings.catch_warnings(),
        contextlib.suppress(ttt.AccuracyWarning, ttt.ConvergenceWarning),
    ):
        warnings.simplefilter("error")
        yield


@pytest.mark.skipif(not PAGES, reason="the sdist has the tests, but not the manual")
def test_the_inputs_are_found():
    names = {each.id for each in INPUTS}
    assert {"pines", "waves", "README-echoes", "completion-waves", "quickstart-records"} <= names


@pytest.mark.parametrize("x", INPUTS)
def test_the_tools_with_a_bound_keep_it(x):
    for decompose in (ttt.tubal_tensor_train, ttt.tatcu):
        assert error(x, decompose(x, rel_error=0.05).to_tensor()) <= 0.05
    assert (
        abs(ttt.compress(x, max_error=x.std() / 9, verbose=False).to_tensor() - x).max()
        <= x.std() / 9
    )


@pytest.mark.parametrize("x", INPUTS)
def test_robust_pca_takes_out_no_signal(x, request):
    if "spoiled" in request.node.name:
        pytest.skip("this input has outliers")
    with unless_it_warns():
        assert error(x, x - ttt.tubal_robust_pca(x)[1]) < 0.1


@pytest.mark.parametrize("x", INPUTS)
def test_complete_knows_its_error_on_every_second_line(x):
    known = np.arange(x.shape[-2])[:, None] % 2 == 0
    with unless_it_warns():
        out, gaps = ttt.complete(x * known, known), ~np.broadcast_to(known, x.shape)
        assert error(x[gaps], out.tensor[gaps]) < 2 * out.validation_error + 1e-8


@pytest.mark.parametrize("x", INPUTS)
def test_cross_knows_its_error(x):
    with unless_it_warns():
        train, info = ttt.tubal_tensor_train_cross(
            lambda indices: x[tuple(indices.T)],
            x.shape,
            rel_error=0.05,
            return_info=True,
            random_state=0,
        )
        assert error(x, train.to_tensor()) < 2 * info["validation_error"] + 1e-8
