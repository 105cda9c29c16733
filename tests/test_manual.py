"""What the manual promises about itself."""

import re
from pathlib import Path

import pytest

import tensorly_ttt as ttt

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "doc").glob("*.rst"))
WIDEST = 80  # A longer line of code is clipped in a window of 1300 pixels.
DOCTEST = re.compile(r"^ *>>> .*(?:\n.+)*", re.MULTILINE)
BLOCK = re.compile(r"^\.\. code-block::.*\n((?:\n|   .*\n)+)", re.MULTILINE)

pytestmark = pytest.mark.skipif(not PAGES, reason="the sdist has the tests, but not the manual")


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"^   ([\w.]+)$", (ROOT / "doc/api.rst").read_text(), re.MULTILINE))
    public = {*ttt.__all__, "io.ZarrCodec"} - {"io", "metrics"}
    public |= {f"metrics.{name}" for name in ttt.metrics.__all__}
    public |= {f"io.{name}" for name in ttt.io.__all__ if name not in ttt.__all__}
    assert listed == public


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_line_of_code_is_clipped(page):
    text = page.read_text(encoding="utf-8")
    lines = [line for block in DOCTEST.findall(text) for line in block.splitlines()]
    lines += [line[3:] for block in BLOCK.findall(text) for line in block.splitlines()]
    assert [line for line in lines if len(line) > WIDEST] == []
