"""The commands `transform` and `reconstruct`, and what the command line says of a slip or an interrupt."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from eofs.examples import example_data_path
from eofs.multivariate.standard import MultivariateEof
from eofs.xarray import Eof
from labelled_fields import field, flat, land

import dask_sketchy as sk
from dask_sketchy.cli import main

SEA = field().where(~land(field()))


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(command, out="out.zarr"):
    assert main([*command.split(), "--out", out, "--overwrite"]) == 0
    return xr.load_dataset(out, engine="zarr" if out.endswith(".zarr") else None)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.nanmax(np.abs(expected)))


def assert_same_but_for_signs(found, expected):
    assert_close(found, expected * np.sign((np.asarray(found) * expected).sum(axis=0)))


def test_a_selected_weighted_region_agrees_with_eofs():
    path = example_data_path("sst_ndjfm_anom.nc")
    region = {"latitude": slice(-15, 50), "longitude": slice(130, 250)}
    sst = xr.load_dataset(path).sst.sel(region)
    oracle = Eof(sst[:35], weights=np.sqrt(np.cos(np.deg2rad(sst.latitude.values)))[:, None])
    result = sk.svd(sk.open_matrix(path).sel(region).isel(time=slice(35)), 4, center=True, weights="coslat", read=8)
    result.save("r.zarr")
    mean = sst[:35].mean("time")
    assert_close(result.explained_variance_ratio, oracle.varianceFraction(4))
    for scores in (result.transform(path), written("transform r.zarr").scores):
        assert_same_but_for_signs(scores, oracle.projectField(sst - mean, neofs=4).values)
    for rebuilt in (result.reconstruct(3), written("reconstruct r.zarr --components 3").data):
        assert_close(rebuilt - mean, oracle.reconstructedField(3))
    residual = written("reconstruct r.zarr --residual").data
    assert_close(residual, sst[:35] - mean - oracle.reconstructedField(4))


def test_two_variables_agree_with_eofs():
    sst = xr.load_dataset(example_data_path("sst_ndjfm_anom.nc")).sst
    z = xr.load_dataset(example_data_path("hgt_djf.nc")).z[-len(sst) :, 0].drop_vars("pressure") / 50
    fields = {"sst": sst, "z": z.rename(latitude="lat", longitude="lon").assign_coords(time=sst.time)}
    xr.Dataset(fields).drop_encoding().to_netcdf("both.nc")
    anomalies = [(array - array.mean("time")).values for array in fields.values()]
    weights = [np.sqrt(np.cos(np.deg2rad(a[a.dims[1]].values.astype(float))))[:, None] for a in fields.values()]
    oracle = MultivariateEof(anomalies, weights=weights)
    sk.svd(sk.open_matrix("both.nc", ["sst", "z"]), 4, center=True, weights="coslat", read=8).save("r.zarr")
    assert_same_but_for_signs(written("transform r.zarr both.nc").scores, oracle.projectField(anomalies, neofs=4))
    rebuilt, residual = written("reconstruct r.zarr"), written("reconstruct r.zarr --residual", "out.nc")
    for (name, array), anomaly, expected in zip(fields.items(), anomalies, oracle.reconstructedField(4), strict=True):
        assert rebuilt[name].dims == array.dims
        assert_close(rebuilt[name] - array.mean("time"), expected)
        assert_close(residual[name], anomaly - expected)


@pytest.mark.parametrize("out", ["out.zarr", "out.nc"])
@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gaps_are_filled_and_land_is_not(request, on_cluster, out):
    where = f" --scheduler {request.getfixturevalue('cluster').scheduler_address}" if on_cluster else ""
    gappy = SEA.where(np.random.default_rng(0).random(SEA.shape) > 0.03).transpose("lat", "time", "lon")
    gappy.to_netcdf("t.nc")
    gappy.T.sortby("lat", ascending=False).chunk(5).to_zarr("turned.zarr", consolidated=False)
    result = sk.svd(sk.open_matrix("t.nc", rows="time"), 3, center=True, missing="mean")
    result.save("r.zarr")
    model = (result.U * result.s @ result.Vt + result.mean).reshape(SEA.shape).transpose(1, 0, 2)
    for source in ("", " --source turned.zarr"):
        filled = written(f"reconstruct r.zarr --fill{source}{where}", out).data
        xr.testing.assert_allclose(filled, gappy.fillna(model))
        assert (filled.isnull() == land(filled)).all() and filled.units == "K"
    scores = written(f"transform r.zarr turned.zarr{where}", out).scores
    np.testing.assert_allclose(scores, result.U * result.s, atol=1e-8)


@pytest.mark.slow
def test_many_blocks_are_written_each_in_its_place():
    rng = np.random.default_rng(0)
    A = (rng.random((90, 2), "f4") @ rng.random((2, 300 * 350), "f4")).reshape(90, 300, 350)
    zarr.create_array("a.zarr", data=A, chunks=(90, 70, 80), compressors=None)
    sk.svd("a.zarr", 2).save("r.zarr")
    assert np.abs(written("reconstruct r.zarr").data - A).max() < 1e-4
    assert np.abs(written("reconstruct r.zarr --residual").data).max() < 1e-4
    assert zarr.open("out.zarr")["data"].nchunks > 1


def test_the_command_takes_the_fits_steps_on_new_rows():
    counts = np.random.default_rng(0).poisson(3, (50, 12)) + 1.0
    np.save("old.npy", counts[:30]), np.save("new.npy", counts[30:])
    view = sk.open_matrix("old.npy").isel(row=slice(25), column=slice(1, None)).normalize(50).log1p()
    (result := sk.svd(view.isel(column=slice(2, 8)), 2, center=True)).save("r.zarr")
    A = np.log1p(50 * counts[30:, 1:] / counts[30:, 1:].sum(axis=1, keepdims=True))[:, 2:8]
    np.testing.assert_allclose(written("transform r.zarr new.npy").scores, (A - result.mean) @ result.Vt.T)


def test_the_fitted_variable_is_found_among_others_and_rows_may_be_selected():
    xr.Dataset({"other": -field(seed=1), "t": field()}).to_netcdf("both.nc")
    (result := sk.svd(sk.open_matrix("both.nc", "t"), 2, center=True)).save("r.zarr")
    scores = written("transform r.zarr --select time=2002:2002 both.nc").scores
    np.testing.assert_allclose(scores, (result.U * result.s)[12:], atol=1e-9)


def test_a_failure_leaves_what_was_there(capsys):
    SEA.to_netcdf("t.nc"), SEA.where(SEA.time < SEA.time[-1], SEA.where(SEA.lon > 0)).to_netcdf("gappy.nc")
    sk.svd("t.nc", 2).save("r.zarr")
    before = written("transform r.zarr")
    for command, message in {
        "transform r.zarr gappy.nc --out out.zarr --overwrite": "missing (NaN) entries",
        "transform r.zarr --out out.zarr": "--overwrite",
        "reconstruct r.zarr --out t.nc --overwrite": "never replaced",
        "reconstruct r.zarr --out r.zarr --overwrite": "never replaced",
        "reconstruct r.zarr --out new.zarr --components 3": "give 1 to 2",
        "reconstruct r.zarr --out new.zarr --source t.nc": "only with --residual or --fill",
    }.items():
        assert main(command.split()) == 1
        assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == ["gappy.nc", "out.zarr", "r.zarr", "t.nc"]  # noqa: PTH208
    xr.testing.assert_identical(xr.open_zarr("out.zarr"), before)


def test_a_result_of_an_array_needs_a_source(capsys):
    sk.svd(flat(field()), 2).save("r.zarr")
    assert main(["reconstruct", "r.zarr", "--fill", "--out", "out.zarr"]) == 1
    assert "the NumPy array, which is not one file on this machine; give --source" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "meant"),
    [
        ("svd a.zarr --rank 3 --centre", "--center"),
        ("svd a.zarr --rnak 3", "--rank"),
        ("plan a.zarr -rank 3", "--rank"),
        ("svd a.zarr --rank=3 --check=work", "--checkpoint"),
        ("recontsruct r.zarr", "reconstruct"),
        ("--verison", "--version"),
    ],
)
def test_a_slip_gets_a_suggestion(command, meant, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert capsys.readouterr().err.endswith(f"did you mean {meant}?\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "advice"), [([], "With --checkpoint DIR"), (["--checkpoint", "work"], "kept in work; run the same")]
)
def test_an_interrupt_says_how_to_resume(flags, advice):
    zarr.create_array("a.zarr", shape=(4_000_000, 2000), chunks=(20_000, 200), dtype="f4", fill_value=1)
    command = [sys.executable, "-m", "dask_sketchy", "svd", "a.zarr", "--rank", "2", "--vectors", "right", *flags]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        assert "warning" in process.stderr.readline()  # of the unwritten chunks, just as the reading starts
        process.send_signal(signal.SIGINT)
        assert advice in process.stderr.read()
    assert process.returncode == 130
