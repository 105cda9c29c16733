"""A mask inside another object is honoured or refused, and a lazy array stays lazy."""

import numpy as np
import pytest
from reference import smooth_image

import tensorly_ttt as ttt

da = pytest.importorskip("dask.array")
xr = pytest.importorskip("xarray")

X = smooth_image(24, 20)
GAPS = np.random.default_rng(0).random(X.shape) < 0.2
FILLED = np.where(GAPS, -9999.0, X)


@pytest.fixture(params=["netcdf", "dask", "dask over netcdf", "xarray", "xarray over dask", "list"])
def wrapped(request):
    ttt.io.write("a.nc", FILLED, {"nodata": -9999})
    masked = np.ma.MaskedArray(FILLED, GAPS)
    with pytest.importorskip("netCDF4").Dataset("a.nc") as file:
        yield {
            "netcdf": file["data"],
            "dask": da.from_array(masked, chunks=8),
            "dask over netcdf": da.from_array(file["data"], chunks=8, lock=True),
            "xarray": xr.DataArray(FILLED, attrs={"_FillValue": -9999}),
            "xarray over dask": xr.DataArray(FILLED, attrs={"_FillValue": -9999}).chunk(8),
            "list": list(masked),
        }[request.param]


def test_a_decomposition_or_metric_refuses_the_mask(wrapped):
    for call in (ttt.tubal_tensor_train, ttt.tatcu, lambda x, _: ttt.metrics.rmse(x, X)):
        with pytest.raises(ValueError, match="masked entries"):
            call(wrapped, 2)


def test_compress_honours_the_mask_unless_it_is_lazy(wrapped):
    if hasattr(wrapped, "__dask_graph__") and wrapped.__dask_graph__():
        with pytest.raises(ValueError, match="masked entries"):
            ttt.compress(wrapped, rel_error=0.1, verbose=False)
    else:
        assert np.array_equal(ttt.compress(wrapped, max_error=1, verbose=False).mask, ~GAPS)


def test_complete_honours_the_mask(wrapped):
    assert ttt.complete(wrapped, smoothness=np.inf).tensor.min() > X.min() - 1


def test_a_data_array_over_dask_is_streamed(monkeypatch):
    lazy = xr.DataArray(da.from_array(X, chunks=8))
    monkeypatch.setattr(xr.DataArray, "__array__", lambda *_, **__: pytest.fail("loaded whole"))
    expected = ttt.tubal_tensor_train(X, 2).to_tensor()
    np.testing.assert_allclose(ttt.tubal_tensor_train(lazy, 2).to_tensor(), expected)
    assert ttt.compress(lazy, rel_error=0.1, verbose=False).rel_error <= 0.1
