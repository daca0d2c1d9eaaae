"""Input from a web server: fetched about once, through signed links and outages, and with no secret kept."""

import logging
import os
import socket
import threading
import time
import traceback
from urllib.parse import unquote

import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits

import daskrestore as dr
from daskrestore._base.errors import StoreUnavailable
from daskrestore._cli import main
from daskrestore._io.read.inputs import read_image
from daskrestore._io.remote import block_cache, retry

from .scene import PSF, assert_unbroken, observed, restore
from .servers import Files, Handler, serving

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

SIGNATURE = "?Credential=a%2Fb%3D&Signature=not-a-real-one/"


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "web").mkdir()
    fits.writeto(tmp_path / "web" / "in.fits", observed())
    with serving(Files, tmp_path / "web") as server:
        yield server


def signed(request):
    """As on S3, a signature holds for GET alone, and for the link as it is spelled."""
    return None if request.command == "GET" and request.path.endswith(SIGNATURE) else 403


@pytest.mark.parametrize("name", ["a.fits", "a.tif", "a.npy", "a.zarr", "a.nc"])
def test_a_signed_link_opens(web, name):
    if name == "a.nc":
        xr.DataArray(observed(), name="image").to_netcdf(web.target / name, engine="scipy")
    else:
        dr.convert(observed(), web.target / name)
    web.meddle = signed
    np.testing.assert_array_equal(dr.open_image(f"http://{web.address}/{name}{SIGNATURE}"), observed())
    with pytest.raises(dr.InputError, match=r"denied \(403\)"):
        dr.open_image(f"http://{web.address}/{name}?Signature=expired")


def test_no_secret_reaches_an_output_a_log_or_a_message(web, tmp_path, monkeypatch, capsys, caplog):
    def link(name):
        return f"http://user:not-a-real-one@{web.address}/{name}{SIGNATURE}"

    np.save(web.target / "psf.npy", PSF)
    np.save(web.target / "mask.npy", observed() > 290)
    (tmp_path / "made").mkdir()
    (jobs := tmp_path / "jobs.toml").write_text(
        f'[[job]]\ncommand = "convert"\ninput = "{link("in.fits")}"\noutput = "made/job-{{name}}"'
    )
    monkeypatch.chdir(tmp_path / "made")
    caplog.set_level(logging.DEBUG, "daskrestore")
    deconvolve = (
        f"deconvolve {link('in.fits')} --psf {link('psf.npy')} --mask {link('mask.npy')} --iterations 2"
    )
    for command, status in {
        f"{deconvolve} a.fits --json": 0,
        f"{deconvolve} b.zarr --time-limit 0": 75,
        f"convert {link('in.fits')} c.zarr": 0,
        f"encode {link('in.fits')} d.zarr": 0,
        f"info {link('in.fits')}": 0,
        f"info {link('absent.fits')}": 2,
        f"convert a.fits {link('out.fits')}": 2,
        f"run {jobs}": 0,
        f"run {jobs} --json": 0,
    }.items():
        assert main(command.split()) == status, command
    with pytest.raises(dr.InputError) as refusal:
        dr.open_image(link("in.fits") + "[ERR]")
    stored = [(path, path.is_file() and path.read_bytes()) for path in (tmp_path / "made").rglob("*")]
    assert "real-one" not in repr([stored, capsys.readouterr(), caplog.text])
    assert "real-one" not in "".join(traceback.format_exception(refusal.value))
    assert dr.info("a.fits")["provenance"]["input"] == f"http://{web.address}/in.fits[0]"


@pytest.mark.parametrize("place", [{}, pytest.param({"workers": 2}, marks=pytest.mark.slow)], ids=str)
@pytest.mark.parametrize("tiled", [False, True], ids=["plain", "tile-compressed"])
def test_a_fits_file_is_fetched_about_once(web, out, place, tiled):
    image = np.random.default_rng(0).integers(0, 1 << 20, (128, 6144), "i4")
    hdu = fits.CompImageHDU(image) if tiled else fits.ImageHDU(image)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path := web.target / "wide.fits")
    how = {"method": "rl", "iterations": 1, "tile": (128, 2048)}
    result = restore(f"http://{web.address}/wide.fits", out=out, **how, **place)
    assert sum(web.sent) < (2.1 if place else 1.1) * path.stat().st_size  # the driver reads the headers
    np.testing.assert_array_equal(result.image, restore(image, **how).image)


def test_a_file_that_was_replaced_is_fetched_anew(web):
    for value in (1, 2):
        np.save(web.target / "a.npy", np.full((4, 4), value))
        assert dr.open_image(f"http://{web.address}/a.npy").values.max() == value


@pytest.mark.parametrize("trouble", ["small", "full"])
def test_a_cache_that_is_small_or_full_changes_no_pixel(web, monkeypatch, trouble):
    def full(*_):
        raise OSError("no space left")

    monkeypatch.setattr(block_cache, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(block_cache, "MOST_BYTES", 3000)
    slots = block_cache._Slots()
    monkeypatch.setattr(block_cache, "_slots", lambda: slots)
    if trouble == "full":
        monkeypatch.setattr(slots, "write", full)
    assert_unbroken(restore(f"http://{web.address}/in.fits").image)


@pytest.mark.parametrize("name", ["in.fits", "in.zarr"])
def test_a_server_that_fails_now_and_then_is_tried_again(web, name):
    dr.convert(observed(), web.target / "in.zarr")
    seen = set()

    def fail_once(request):
        key = request.command, request.path
        first = key not in seen and request.path.endswith(("fits", "c/0/0"))
        seen.add(key)
        return first and 503

    web.meddle = fail_once
    assert_unbroken(restore(f"http://{web.address}/{name}").image)


@pytest.mark.parametrize("how", ["busy", "busy for pixels", "absent"])
def test_a_server_that_stays_away_ends_the_run_with_75(web, out, monkeypatch, capsys, how):
    monkeypatch.setattr(retry, "PATIENCE", 0.2)
    dr.convert(observed(), web.target / "in.zarr")
    web.meddle = lambda request: 503 if how == "busy" or "/c/" in request.path else None
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}" if how == "absent" else web.address
        assert main(["deconvolve", f"http://{address}/in.zarr", str(out), "--psf", "gaussian:2"]) == 75
    assert "slow or away" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("how", ["busy", "mute"])
def test_the_wait_for_a_server_heeds_the_time_limit(web, out, monkeypatch, how):
    monkeypatch.setattr(retry, "BRIEF_PATIENCE", 0.1)
    monkeypatch.setattr(retry, "_STOPPED_REQUEST_SECONDS", 0.1)
    dr.convert(observed(), web.target / "in.zarr")
    ended, began = threading.Event(), time.monotonic()
    web.meddle = lambda request: "/c/" in request.path and (how == "busy" or ended.wait(100)) and 503
    with pytest.raises(dr.StorageError, match="slow or away"):
        restore(f"http://{web.address}/in.zarr", out=out, time_limit=0.3)
    ended.set()
    assert time.monotonic() - began < 50


def test_a_command_heeds_its_time_limit_as_it_opens_its_input(web, out, monkeypatch):
    monkeypatch.setattr(retry, "BRIEF_PATIENCE", 0.1)
    web.meddle, began = lambda request: 503, time.monotonic()
    assert main(["denoise", f"http://{web.address}/in.fits", str(out), "--time-limit=0.2"]) == 75
    assert time.monotonic() - began < 50


def test_an_archive_on_a_busy_server_is_never_called_damaged(web, monkeypatch):
    monkeypatch.setattr(retry, "PATIENCE", 0.1)
    dr.encode(observed(), web.target / "a.zarr", block=16)
    for busy in ("/images/", "/c/"):
        web.meddle = lambda request, busy=busy: busy in request.path and 503
        with pytest.raises(StoreUnavailable, match=r"^The store of \S+ is slow or away"):
            dr.decode(f"http://{web.address}/a.zarr", iterations=1)


class Service(Handler):
    """A script that answers at every path with the file that its query names: whole, dated, and with no ETag."""

    def answer(self):
        path = self.server.target / (unquote(self.path).partition("file=")[2].partition("&")[0] or "in.fits")
        self.reply(200, path.read_bytes(), {"Last-Modified": self.date_time_string(path.stat().st_mtime)})


@pytest.fixture
def service(web):
    with serving(Service, web.target) as server:
        yield server


def test_a_cutout_service_opens_and_no_password_is_told(service):
    url = f"http://me:not-a-real-one@{service.address}/cgi-bin/cutout/?file=in.fits&part=[1:9,1:9]"
    np.testing.assert_array_equal(dr.open_image(url), observed())
    assert unquote(service.requests[-1][1]) == "/cgi-bin/cutout/?file=in.fits&part=[1:9,1:9]"
    assert dr.info(url)["path"] == f"http://{service.address}/cgi-bin/cutout/"


@pytest.mark.parametrize("change", ["date", "query", "undated", "chunk"])
@pytest.mark.parametrize("verb", ["convert", "chips"])
def test_a_resumed_run_keeps_no_stale_result(verb, change, web, service, tmp_path):
    fits.writeto(web.target / "other.fits", observed() + 1)
    dr.convert(observed(), web.target / "in.zarr")
    dr.convert(observed() + 1, web.target / "other.zarr")
    for name in ("in.fits", "other.fits"):
        os.utime(web.target / name, (0, 1e9 + 60 * (name == "other.fits" and change == "date")))
    url = f"http://{(service if change in ('date', 'query') else web).address}/in.fits"
    url = {"query": f"{url}?file=in.fits", "chunk": url.replace(".fits", ".zarr")}.get(change, url)

    def run(url, out=tmp_path / "out.fits"):
        if verb == "convert":
            dr.convert(url, out, resume=True)
        else:
            dr.denoise(
                web.target / "map.fits", "tv", iterations=1, offset=url, hdu="all", out=out, resume=True
            )
        return out.stat().st_mtime_ns

    fits.writeto(web.target / "map.fits", observed())
    assert run(url) == run(url)
    if change != "query":
        name = "{}.zarr/image/c/0/0" if change == "chunk" else "{}.fits"
        os.replace(web.target / name.format("other"), web.target / name.format("in"))
    with pytest.raises(dr.InputError, match=r"otherwise|changed"):
        run(url.replace("file=in", "file=other"))


def test_shards_are_read_from_a_server_without_ranges(web):
    zarr.create_array(web.target / "a.zarr", data=observed(), chunks=(10, 16), shards=(50, 64))
    web.meddle = lambda request: request.headers.__delitem__("Range")
    np.testing.assert_array_equal(
        read_image(f"http://{web.address}/a.zarr").source.read(np.s_[5:30, 20:40]), observed()[5:30, 20:40]
    )
    assert web.requests.count(("GET", "/a.zarr/c/0/0")) == 1


def test_a_proxy_is_used(service, web, monkeypatch):
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("NO_PROXY", "")
    monkeypatch.setenv("http_proxy", f"http://{service.address}")
    np.testing.assert_array_equal(dr.open_image(url := f"http://{web.address}/proxied.fits"), observed())
    assert (("GET", url) in service.requests, web.requests) == (True, [])
