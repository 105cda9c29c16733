import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from reference import error, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt.__main__ import main
from tensorly_ttt._compare.methods import METHODS

IMAGE = np.clip(400 * smooth_image(24, 20) - 800, 0, 255).astype(np.uint8)


@pytest.fixture(autouse=True)
def _files(_start_on_numpy):
    np.save("image.npy", IMAGE)
    np.savez("two.npz", a=IMAGE, b=IMAGE)


def run(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


def test_compress_describe_and_restore(capsys):
    assert run("compress two.npz small.npz --key a --rel-error 0.1") == 0
    assert run("info small.npz") == 0
    assert capsys.readouterr().out.count("24 x 20 x 3 uint8") == 2
    assert run("decompress small.npz floats.npy") == 0
    assert run("decompress small.npz bytes.npy --dtype original") == 0
    floats, restored = np.load("floats.npy"), np.load("bytes.npy")
    assert error(IMAGE, floats) <= 0.1
    assert floats.min() == 0 and (floats != np.rint(floats)).any()
    assert restored.dtype == np.uint8
    assert np.array_equal(restored, floats.round().clip(0, 255))
    pillow = pytest.importorskip("PIL.Image")
    assert run("decompress small.npz image.png") == 0
    assert np.array_equal(pillow.open("image.png"), restored)


def test_nothing_is_overwritten_without_force():
    Path("out.npz").write_text("mine")
    assert run("compress image.npy out.npz --ratio 5") == 1
    assert Path("out.npz").read_text() == "mine"
    assert run("compress image.npy out.npz --ratio 5 --force") == 0
    assert run("decompress out.npz image.npy") == 1
    assert np.array_equal(np.load("image.npy"), IMAGE)


def test_compare_adds_metrics_and_draws_the_reconstructions(capsys):
    pytest.importorskip("matplotlib")
    command = "compare image.npy --n-params 300 --methods tt --metrics psnr sam"
    assert run(f"{command} --json --reconstructions both.png") == 0
    (row,) = ttt.compare(IMAGE, n_params=300, methods="tt", metrics=("psnr", "sam")).rows
    assert json.loads(capsys.readouterr().out)["rows"][0]["metrics"] == pytest.approx(row.metrics)
    assert Path("both.png").read_bytes().startswith(b"\x89PNG")
    assert run(f"{command} --reconstructions same.png --plot same.png") == 1
    assert "its own file" in capsys.readouterr().err


def test_a_growing_table_ends_as_the_whole_one(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert run("compare image.npy --methods compress tt tatcu --metrics rmse") == 0
    _, headings, *rows, legend = capsys.readouterr().out.splitlines()[:6]
    assert headings.split()[-2:] == ["RMSE", "note"]
    assert [row.split()[0] for row in rows] == ["compress", "TensorLy", "TATCU"]
    assert legend.startswith("TT: tensor train")


def test_the_commands_print_no_python(capsys):
    assert run("compress image.npy out.ttt --ratio 5") == run("info out.ttt") == 0
    assert "Folding(" not in capsys.readouterr().out


def test_compare_prints_and_plots(capsys):
    pytest.importorskip("matplotlib")
    assert run("compare image.npy --n-params 300 --methods tatcu tt --plot sizes.png") == 0
    assert "TensorLy tensor_train" in capsys.readouterr().out
    assert Path("sizes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("compress absent.npy out.npz --ratio 5", "no file"),
        ("compress two.npz out.npz --ratio 5", "--key"),
        ("compress image.npy out.npz", "--rel-error"),
        ("compress image.npy out.npz --rel-error 5", "0.05"),
        ("compress image.npy absent/out.npz --ratio 5", "folder"),
        ("decompress two.npz out.npy", "not a tensorly_ttt file"),
        ("info image.npy", "not a tensorly_ttt file"),
    ],
)
def test_errors_are_one_line(capsys, command, message):
    assert run(command) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(path.name for path in Path().iterdir()) == ["image.npy", "two.npz"]


def test_runs_as_a_module():
    result = subprocess.run(
        [sys.executable, "-m", "tensorly_ttt", "info", "absent"], capture_output=True
    )
    assert (result.returncode, result.stderr.count(b"\n")) == (1, 1)


def test_sizes_are_printed_and_a_larger_result_warns(capsys):
    assert run("compress image.npy a.ttt --rmse 5") == 0
    out, err = capsys.readouterr()
    assert f"{Path('a.ttt').stat().st_size:,} bytes" in out
    assert f"{Path('image.npy').stat().st_size:,} bytes" in out
    assert not err
    assert run("compress image.npy a.npz --rel-error 0.01") == 0
    assert "larger than its source. End its name in .ttt" in capsys.readouterr().err
    assert "header" in np.load("a.npz")  # still version 1
    assert run("compress image.npy b.ttt --max-bytes 3e2") == 0
    assert Path("b.ttt").stat().st_size <= 300


@pytest.mark.parametrize("name", ["a.ttt", "a.npz"])
@pytest.mark.parametrize("rmse", [0.2, 0.45, 3])
def test_the_bound_holds_after_rounding_and_no_entry_becomes_a_gap(name, rmse):
    x = (np.random.default_rng(0).normal(0, 2, IMAGE.shape) + IMAGE / 16 - 5).astype(np.int16)
    np.save("x.npy", x)
    assert run(f"compress x.npy {name} --rmse {rmse} --nodata 0") == 0
    assert run(f"decompress {name} y.mat") == 0
    y = scipy.io.loadmat("y.mat")["data"]
    assert y.dtype == x.dtype
    assert np.array_equal(y == 0, x == 0)
    assert np.sqrt(np.mean((y - x)[x != 0] ** 2)) <= rmse


def test_a_negative_fill_value_in_exponent_form():
    np.save("x.npy", np.where(IMAGE > 200, np.finfo("f4").min, IMAGE).astype("f4"))
    assert run("compress x.npy a.ttt --rel-error 0.1 --nodata -3.4028235e+38") == 0
    assert np.array_equal(ttt.load("a.ttt").mask, IMAGE <= 200)


def test_a_cast_that_clips_warns(capsys):
    run("compress image.npy a.ttt --rmse 5")
    assert run("decompress a.ttt y.npy --dtype int8") == 0
    assert "clipped to -128 to 127" in capsys.readouterr().err


def test_a_constant_alpha_channel_is_not_in_the_norm():
    pillow = pytest.importorskip("PIL.Image")
    pillow.fromarray(np.dstack([IMAGE // 8, np.full(IMAGE.shape[:2], 255, "u1")])).save("a.png")
    assert run("compress a.png a.ttt --rel-error 0.1") == run("decompress a.ttt b.png") == 0
    restored = np.array(pillow.open("b.png"))
    assert (restored[..., 3] == 255).all()
    assert error(IMAGE // 8, restored[..., :3].astype(float)) <= 0.1


@pytest.mark.parametrize(
    "command",
    [
        "compress image.npy ./image.npy --ratio 5",
        "compress image.npy link.npy --ratio 5",
        "compress cube.hdr cube.img --ratio 5",
        "compress cube.img cube.hdr --ratio 5",
        "complete cube.hdr cube.dat --nodata 0",  # its header would be cube.hdr
        "decompress packed.img packed.hdr",
    ],
)
def test_the_input_is_never_the_output(capsys, command):
    pytest.importorskip("spectral").envi.save_image("cube.hdr", IMAGE)
    Path("link.npy").symlink_to("image.npy")
    run("compress image.npy packed.img --ratio 5")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(f"{command} --force") == 1
    assert "is the input" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_write_names_the_file_and_the_cause(capsys, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "a draft's name")

    monkeypatch.setattr("os.fsync", full)
    assert run("compress image.npy a.ttt --rmse 5") == 1
    out, err = capsys.readouterr()
    assert "Cannot write a.ttt: No space left on device" in err
    assert not out
    assert sorted(path.name for path in Path().iterdir()) == ["image.npy", "two.npz"]


def test_the_output_is_checked_before_the_input_is_read(capsys):
    assert run(f"compress two.npz {'long' * 100}.ttt --rmse 5") == 1
    assert "too long" in capsys.readouterr().err


def test_a_closed_pipe_is_quiet_and_the_file_is_saved():
    reader, writer = os.pipe()
    os.close(reader)
    command = [
        sys.executable,
        "-m",
        "tensorly_ttt",
        *["compress", "image.npy", "a.ttt", "--rmse", "5"],
    ]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (0, b"")
    assert ttt.load("a.ttt").shape == IMAGE.shape


def test_complete_fills_the_gaps_and_keeps_the_rest(capsys):
    known = np.random.default_rng(0).random(IMAGE.shape) < 0.7
    np.save("gaps.npy", np.where(known, IMAGE.astype("i2"), -9999))
    assert run("complete gaps.npy full.npy") == 1
    assert "--nodata" in capsys.readouterr().err
    assert run("complete gaps.npy full.npy --nodata -9999") == 0
    full = np.load("full.npy")
    assert full.dtype == np.int16
    assert np.array_equal(full[known], IMAGE[known])
    assert error(IMAGE, full.astype(float)) < 0.1


def coast(shape):
    """True on land, and where the sea was observed."""
    land = np.zeros(shape, bool)
    land[:6, :5] = True
    clear = np.random.default_rng(0).random(shape) < 0.7
    clear[..., 0] |= ~clear.any(axis=-1)  # no place in the sea is always under a cloud
    return land, clear & ~land


@pytest.mark.parametrize(("suffix", "dtype"), [("mat", "i2"), ("mat", "f4"), ("tif", "u2")])
def test_keep_empty_declares_the_empty_tubes_as_no_data(capsys, suffix, dtype):
    if suffix == "tif":
        pytest.importorskip("tifffile")
    x = IMAGE[:14, :12]
    land, known = coast(x.shape)
    np.save("gaps.npy", np.where(known, x.astype(dtype), 9999))
    assert run(f"complete gaps.npy sea.{suffix} --nodata 9999 --keep-empty") == 0
    assert f"{np.sum(~known & ~land)} entries filled, and 90 left" in capsys.readouterr().out
    sea = ttt.io.read(f"sea.{suffix}")
    assert (sea.array.dtype, sea.metadata["nodata"]) == (dtype, 9999)
    assert np.array_equal(sea.mask, ~land)
    assert np.array_equal(sea.array[known], x[known])
    assert error(x[~land], sea.array.compressed().astype(float)) < 0.1
    assert run(f"complete sea.{suffix} again.{suffix} --keep-empty") == 1
    assert "leave out --keep-empty" in capsys.readouterr().err


def test_keep_empty_follows_the_time_axis_of_a_packed_netcdf_file():
    netcdf = pytest.importorskip("netCDF4")
    x = IMAGE[:14, :12]
    x, land, known = (np.moveaxis(each, -1, 0) for each in (x, *coast(x.shape)))
    with netcdf.Dataset("gaps.nc", "w") as file:
        names = [
            file.createDimension(*each) for each in zip(("time", "y", "x"), x.shape, strict=True)
        ]
        variable = file.createVariable("sst", "i2", names, fill_value=-32768)
        variable.setncatts({"scale_factor": 0.5, "add_offset": 100.0})
        variable[:] = np.ma.MaskedArray(x.astype(float), ~known)
    assert run("complete gaps.nc sea.nc --keep-empty") == 0
    with netcdf.Dataset("sea.nc") as file:
        sea = file["sst"][:]
    assert np.array_equal(sea.mask, land)
    assert np.array_equal(sea[known], x[known])


def test_reports_as_json(capsys):
    def report(command):
        capsys.readouterr()
        assert run(f"{command} --json") == 0
        out, err = capsys.readouterr()
        assert not err
        return json.loads(out, parse_constant=pytest.fail)

    x = IMAGE + 1.0
    np.save("x.npy", np.where(np.arange(24)[:, None, None] < 5, -9999, x))
    run("compress x.npy a.ttt --rmse 5 --nodata -9999")
    expected = ttt.metrics.hsi_report(x[5:], ttt.load("a.ttt").to_tensor()[5:])
    errors = ttt.load("a.ttt").to_tensor()[5:] - x[5:]
    expected |= {"max_error": abs(errors).max(), "bias": errors.mean()}
    assert report("metrics x.npy a.ttt --nodata -9999") == pytest.approx(expected)
    assert report("metrics image.npy image.npy")["psnr"] is None
    assert report("info a.ttt")["entries_without_data"] == 5 * 20 * 3
    assert report("compare image.npy --methods tt")["rows"][0]["rel_error"] <= 0.05


def test_compare_prints_rows_as_they_come_and_ends_with_a_verdict(capsys, monkeypatch):
    def tt(lineup):
        so_far.append(capsys.readouterr().out)
        return fit_tt(lineup)

    so_far, fit_tt = [], METHODS["tt"].run
    monkeypatch.setitem(METHODS, "tt", METHODS["tt"]._replace(run=tt))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert run("compare image.npy --methods tatcu tt") == 0
    assert so_far[0].splitlines()[-1].startswith("TATCU")
    row, *_, verdict, _, sizes = capsys.readouterr().out.splitlines()
    assert row.startswith("TensorLy")
    assert " wins with " in verdict
    assert f"the source takes {Path('image.npy').stat().st_size:,}" in sizes


def test_metrics_leave_out_the_gaps_of_the_estimate(capsys):
    x = IMAGE[..., 0] + 1.0
    np.save("x.npy", x)
    ttt.io.write("y.mat", np.ma.MaskedArray(x + 2, np.indices(x.shape)[0] < 5), {"nodata": -9999})
    assert run("metrics x.npy y.mat --json") == 0
    out, err = capsys.readouterr()
    assert "no data in 100 valid entries" in err
    assert json.loads(out)["rmse"] == pytest.approx(2)
    assert json.loads(out)["psnr"] == pytest.approx(20 * np.log10(x[5:].max() / 2))
