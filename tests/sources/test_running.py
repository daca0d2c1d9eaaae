"""`measure` as a run: its files, its tiles, its workers, its stops, its command and its report."""

import json

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from PIL import Image

import daskrestore as dr
from daskrestore._cli import main
from tests.star_lists import as_list, field, observed, stamp

STARS = np.array([(20.3, 31.5, 3e3), (31.5, 50.2, 600.0), (45.1, 12.7, 2e4)])
SKY = observed(np.random.default_rng(0), (64, 64), STARS)
QUICK = {"artificial_stars": 0}
FLAGS = ["--psf", "psf.npy", "--artificial-stars", "0"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("in.fits", SKY.image, fits.Header({"BUNIT": "electron/s"}))
    np.save("psf.npy", SKY.psf)
    return tmp_path


def measure(out=None, **keywords):
    return dr.measure("in.fits", "psf.npy", out, **QUICK | keywords)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
@pytest.mark.parametrize("name", ["out.fits", "out.fits.gz", "out.ecsv", "out.csv"])
def test_a_file_opens_in_astropy_and_pandas_and_is_never_replaced_unasked(folder, name):
    table, stored = measure(name, artificial_stars=30), Table.read(name)
    np.testing.assert_array_equal(as_list(stored), as_list(table))
    frame = (
        pd.read_csv(name, comment="#", sep=" " if "ecsv" in name else ",")
        if "csv" in name
        else stored.to_pandas()
    )
    assert frame.columns.tolist() == table.colnames
    assert frame["blended"].dtype == bool
    if name != "out.csv":
        assert str(stored["flux"].unit) == "electron / s"
        assert stored.meta["completeness"] == pytest.approx(table.meta["completeness"])
        assert json.loads(stored.meta["DRRECORD"])["format_version"] == 1
    before = (folder / name).read_bytes()
    with pytest.raises(dr.InputError, match="exists"):
        measure(name)
    assert (folder / name).read_bytes() == before
    assert not list(folder.glob("*.partial"))


def test_no_input_is_overwritten(folder):
    (folder / "places.csv").write_text("y,x\n1,2\n")
    for out in ("in.fits", "places.csv"):
        with pytest.raises(dr.InputError, match="never overwritten"):
            measure(out, positions="places.csv", overwrite=True)


def test_names_stay_text_in_a_csv(folder):
    names = ['=HYPERLINK("a","b")', "-1+1", 'é, "q"\nz']
    table = measure(
        "out.csv", positions={"y": STARS[:, 0], "x": STARS[:, 1], "id": ["007", "@a", "3"], "name": names}
    )
    stored = pd.read_csv("out.csv", dtype={"id": str})
    assert table["name"].tolist() == names
    assert stored["name"].tolist() == ["'" + names[0], "'-1+1", names[2]]
    assert stored["id"].tolist() == ["007", "'@a", "3"]
    with pytest.raises(dr.InputError, match="ASCII"):
        measure("out.fits", positions=table)


@pytest.mark.filterwarnings("error")
def test_a_finished_table_is_kept_if_it_was_made_so(folder):
    table, before = measure("out.fits"), (folder / "out.fits").stat().st_mtime_ns
    again = measure("out.fits", resume=True)
    assert (again["kind"].tolist(), again["flux"].unit) == (table["kind"].tolist(), table["flux"].unit)
    np.testing.assert_array_equal(as_list(again), as_list(table))
    assert (folder / "out.fits").stat().st_mtime_ns == before
    with pytest.raises(dr.InputError, match=r"threshold was 5\.0"):
        measure("out.fits", resume=True, threshold=7)
    (folder / "out.csv").write_text("id\n")
    with pytest.raises(dr.InputError, match="cannot tell"):
        measure("out.csv", resume=True)


@pytest.mark.slow
def test_a_stopped_run_lists_nothing_and_resumes_past_a_damaged_piece(folder):
    """Two of the stars lie on the borders of the tiles."""
    whole = measure(tile=32)
    np.testing.assert_allclose(as_list(whole)[:, :3], STARS, rtol=0.03)
    for out in (None, "out.ecsv", "out.ecsv"):
        with pytest.warns(dr.RestoreWarning, match="not all measured"):
            assert measure(out, tile=32, time_limit=0, resume=bool(out)).meta["stop"] == "TIME_LIMIT"
    assert not (folder / "out.ecsv").exists()
    assert dr.info("out.ecsv")
    first, second = sorted(folder.glob("out.ecsv.partial/result/rows.*"))
    second.write_bytes(first.read_bytes())
    first.write_bytes(b"damaged")
    with pytest.warns(dr.RestoreWarning, match="2 tiles.*damaged"):
        np.testing.assert_array_equal(measure("out.ecsv", resume=True).as_array(), whole.as_array())


@pytest.mark.slow
def test_pieces_and_workers_change_no_source(client):
    """The last tile is blank, and each has only a part of the frame in its margin."""
    sky = field(3, 300, 200, galaxies=4)
    image = np.pad(np.tile(sky.image, (1, 3)), ((0, 0), (0, 600)), constant_values=np.nan)
    whole, tiled, on_workers = (
        dr.measure(image, sky.psf, artificial_stars=200, **how)
        for how in ({"client": False}, {"client": False, "tile": 320}, {"client": client, "tile": 320})
    )
    np.testing.assert_array_equal(tiled.as_array(), on_workers.as_array())
    first, second = (np.c_[each["y"], each["x"], each["flux"]] for each in (whole, tiled))
    alike = (
        abs(first[:, None] - second) < 0.2 * np.c_[whole["y_err"], whole["x_err"], whole["flux_err"]][:, None]
    ).all(2)
    assert min(alike.any(axis).mean() for axis in (0, 1)) > 0.98
    assert alike.sum(1).max() == 1


@pytest.mark.slow
def test_the_command_and_its_report(capsys):
    assert main(["measure", "in.fits", "out.fits", *FLAGS, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["point"], facts["extended"], facts["out"]) == (3, 0, "out.fits")
    assert main(["report", "out.fits"]) == 0
    assert (np.array(Image.open("out.report.png"))[..., :3] == (0, 0xB4, 0xFF)).all(-1).any()
    assert main(["measure", "in.fits", "other.fits", *FLAGS, "--dry-run"]) == 0
    assert main(["measure", "in.fits", "other.fits", *FLAGS, "--tile", "32", "--time-limit", "0"]) == 75


def test_a_table_in_memory_is_drawn_even_if_it_is_empty():
    table = dr.measure(np.zeros((40, 40)), stamp(), **QUICK)
    with pytest.warns(dr.RestoreWarning, match="leaves out the frame"):
        assert Image.open(dr.report(table, "empty.png")).width > 1000
    with pytest.raises(dr.InputError, match="no record"):
        dr.report(Table({"y": [1]}), "other.png")


def test_a_job_forces_the_places_that_an_earlier_one_found(folder, capsys):
    jobs = """
        [defaults.measure]
        input = "in.fits"
        psf = "psf.npy"
        artificial_stars = 0
        [[job]]
        command = "measure"
        output = "found.ecsv"
        [[job]]
        command = "measure"
        output = "forced.fits"
        positions = "found.ecsv"
    """
    (folder / "jobs.toml").write_text(jobs)
    for status in ("done", "skipped"):
        assert main(["run", "jobs.toml", "--json", "--quiet"]) == 0
        assert json.loads(capsys.readouterr().out)[status] == 2
    np.testing.assert_allclose(fits.getdata("forced.fits")["flux"], STARS[:, 2], rtol=0.05)
