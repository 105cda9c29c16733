"""`compare` without a file of the user's."""

import json

import numpy as np
import pytest

import tensorly_ttt as ttt
from tensorly_ttt.__main__ import main
from tensorly_ttt._files.cli import comparison, examples


def row(method, n_params):
    return ttt.ComparisonRow(method, 0.05, n_params, 1.0, 0.0, (), reached=True, note="")


def test_the_waves_are_called_synthetic_and_the_ttt_wins_by_far(capsys):
    assert main(["compare", "--example", "waves", "--methods", "tatcu", "tt"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Delayed waves (synthetic): ")
    assert "fft transform" in lines[0]
    tubal, plain = (int(line[24:].split()[1].replace(",", "")) for line in lines[2:4])
    assert plain > 10 * tubal
    assert f"the TTT is {plain / tubal:.1f} times smaller" in lines[-5]
    assert "add up over the axes" in lines[-3]
    assert "--example pines" in lines[-1]


def test_the_waves_have_rank_two_at_each_frequency_and_not_as_a_whole():
    waves = examples.EXAMPLES["waves"].make()
    slices = np.moveaxis(np.fft.rfft(waves).reshape(10, 100, -1), -1, 0)
    for matrices, least, most in ((slices, 0, 0.01), (waves.reshape(1, 10, -1), 0.5, 1)):
        values = np.linalg.svd(matrices, compute_uv=False)
        assert least < np.linalg.norm(values[:, 2:]) / np.linalg.norm(values) < most


def test_the_default_is_a_measured_cube(capsys, monkeypatch):
    pines = examples.EXAMPLES["pines"]
    cube = pines.make()
    assert (cube.shape, cube.dtype) == ((145, 145, 200), np.uint16)
    monkeypatch.setitem(examples.EXAMPLES, "pines", pines._replace(make=lambda: cube[:8, :8, :8]))
    assert main(["compare", "--methods", "tt", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["input"], report["source_bytes"]) == ("Indian Pines (measured)", 2 * 8**3)


@pytest.mark.parametrize(
    ("extra", "message"), [("mine.npy", "Give only one"), ("--gray", "describe an input")]
)
def test_an_example_takes_no_file_and_no_options_of_one(extra, message, capsys):
    assert main(["compare", extra, "--example", "waves"]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("plain", "outcome"),
    [(105, "about tie"), (95, "about tie"), (300, "the TTT is 3.0 "), (50, "a plain TT is 2.0 ")],
)
def test_the_best_train_of_each_format_is_compared(plain, outcome):
    rows = [row("compress", 1), row("tatcu", 100), row("ttt_svd", 900), row("tt", 900)]
    assert outcome in comparison._tubal_against_plain([*rows, row("tt_allocated", plain)])
    assert comparison._tubal_against_plain(rows[:3]) == ""


def test_compress_wins_only_if_it_is_better():
    for n_params, winner in ((100, "tatcu"), (99, "compress")):
        rows = [row("compress", n_params), row("tatcu", 100)]
        assert comparison._winner(rows, at_equal_size=False).method == winner


def test_the_help_says_when_a_delay_costs_no_rank(capsys):
    with pytest.raises(SystemExit):
        main(["compare", "--help"])
    assert "only when the delays add up over the axes" in " ".join(capsys.readouterr().out.split())
