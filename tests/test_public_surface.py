"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest
from public_surface import surface

RELEASES = sorted((Path(__file__).parent / "data" / "surface").glob("*.json"))


def accepts_every_old_call(old, new):
    if old is None or new is None:
        return old == new
    required = {name for name, _, default in old if default is None}  # these may gain a default
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    added = [each for each in new if each not in old]
    return (
        new[: len(positional)] == positional
        and all(each in new for each in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_default_and_flag_still_exists(release):
    released, current = json.loads(release.read_text()), surface()
    assert not released["names"].keys() - current["names"].keys()
    assert not [
        name
        for name, old in released["names"].items()
        if not accepts_every_old_call(old, current["names"][name])
    ]
    assert {flag: current["flags"].get(flag) for flag in released["flags"]} == released["flags"]


def test_breaks_are_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert RELEASES
    assert accepts_every_old_call([a, b], [a, b, ["c", "KEYWORD_ONLY", "None"]])
    assert accepts_every_old_call([a, b], [[*a[:2], "0"], b])
    for new in (
        [b, a],
        [a],
        [a, [*b[:2], None]],
        [a, [*b[:2], "2"]],
        [a, b, ["c", "KEYWORD_ONLY", None]],
    ):
        assert not accepts_every_old_call([a, b], new)
