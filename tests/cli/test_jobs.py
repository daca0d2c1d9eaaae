"""`daskrestore run`, against the functions that its jobs stand for."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import daskrestore as dr
from daskrestore._cli import main
from daskrestore._io.read.inputs import read_provenance
from tests.recipes.services import RECIPES, ended, outcomes, started, under_way

JOBS = """
[[job]]
command = "deconvolve"
input = "raw/*.npy"
output = "out/{stem}.zarr"
psf = "gaussian:2"
method = "cgls"
iterations = 3

[[job]]
name = "export"
command = "convert"
input = "out/*.zarr"
output = "out/{stem}.npy"
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "raw").mkdir()
    for seed, name in enumerate("abc"):
        np.save(tmp_path / "raw" / f"{name}.npy", np.random.default_rng(seed).random((24, 32), np.float32))
    (tmp_path / "jobs.toml").write_text(JOBS)
    return tmp_path


@pytest.fixture
def run(folder, capsys):
    def run(*flags, status=0):
        assert main(["run", str(folder / "jobs.toml"), "--json", *flags]) == status
        return json.loads(capsys.readouterr().out)["jobs"]

    return run


def statuses(rows):
    return " ".join(row["status"] for row in rows)


def check(folder, name, **keywords):
    keywords = {"method": "cgls", "iterations": 3, "client": False} | keywords
    expected = dr.deconvolve(np.load(folder / "raw" / name), "gaussian:2", **keywords).image
    np.testing.assert_array_equal(np.load(folder / "out" / name), expected)


def test_it_goes_on_past_a_bad_file_and_then_does_only_what_is_missing(folder, run):
    good = (bad := folder / "raw" / "b.npy").read_bytes()
    bad.write_bytes(good[:200])
    rows = run(status=1)
    assert statuses(rows) == "done failed done done blocked done"
    assert "b.npy" in rows[1]["message"]
    bad.write_bytes(good)
    assert statuses(run()) == "skipped done skipped skipped done skipped"
    for name in ("a.npy", "b.npy", "c.npy"):
        check(folder, name)


def test_an_output_made_otherwise_is_replaced_only_when_asked(folder, run):
    run()
    np.save(folder / "raw" / "a.npy", np.eye(24, dtype=np.float32))
    assert "--overwrite" in run(status=1)[0]["message"]
    assert statuses(run("--overwrite", "--resume")) == "done skipped skipped done skipped skipped"
    assert statuses(run("--overwrite", "--iterations=2")) == "done done done done done done"
    check(folder, "a.npy", iterations=2)


def test_nothing_is_written_by_a_dry_run_a_mistake_or_a_run_with_no_time(folder, run):
    assert set(statuses(run("--dry-run", "--workers=2")).split()) == {"planned"}
    assert set(statuses(run("--time-limit=0", status=75)).split()) == {"pending"}
    (folder / "jobs.toml").write_text(JOBS + "tiles = 3")
    assert main(["run", str(folder / "jobs.toml")]) == 2
    assert not (folder / "out").exists()


def test_the_table_and_the_warnings(folder, capsys):
    for name in "ab":
        np.save(folder / "raw" / f"{name}.npy", np.random.default_rng(0).normal(100, 1, (64, 64)))
    (folder / "raw" / "c.npy").rename(folder / "raw" / "c\x1b.npy").write_text("")
    (folder / "jobs.toml").write_text(JOBS.replace("cgls", "rl"))
    assert main(["run", str(folder / "jobs.toml")]) == 1
    out, err = capsys.readouterr()
    assert out.splitlines()[1].split()[:5] == ["1", "deconvolve", "raw/a.npy", "out/a.zarr", "done"]
    assert out.splitlines()[-1] == f"4 done, 1 failed, 1 blocked, in {folder}"
    assert "warning: job 1, raw/a.npy and 1 more: The sky" in err
    assert "error: job 1, raw/c\\x1b.npy: " in err
    assert "\x1b" not in out + err


def test_images_gather_in_an_archive_and_wildcards_find_what_was_decoded(folder, run):
    (folder / "jobs.toml").write_text(
        """
        [defaults]
        iterations = 2
        [[job]]
        command = "encode"
        input = "raw/*.npy"
        archive = "night.zarr"
        block = 8
        [[job]]
        command = "decode"
        archive = "night.zarr"
        output = "decoded"
        name = ["a.npy", "c.npy"]
        suffix = ".fits"
        method = "tv"
        [[job]]
        command = "convert"
        input = "decoded/*.fits"
        output = "out/{stem}.npy"
        """
    )
    assert statuses(run("--dry-run")) == "planned planned planned"
    assert statuses(run()) == "done done done done"
    assert statuses(run()) == "skipped skipped skipped skipped"
    expected = dr.decode(folder / "night.zarr", "tv", name="c.npy", iterations=2, client=False)
    np.testing.assert_array_equal(np.load(folder / "out" / "c.npy"), expected.image)


@pytest.mark.slow
def test_small_images_run_on_one_worker_each_and_large_ones_on_all(folder, run, client):
    np.save(folder / "raw" / "c.npy", np.random.default_rng(0).random((64, 32), np.float32))
    rows = run("--scheduler", client.scheduler.address, "--tile=32")
    assert [row["result"]["plan"]["executor"] for row in rows[:3]] == ["embedded", "embedded", "cluster"]
    for name in ("a.npy", "c.npy"):
        check(folder, name, tile=32)


@pytest.mark.slow
@pytest.mark.parametrize("place", [["--threads=2"], ["--workers=2"]], ids=str)
def test_a_signal_stops_it_and_the_next_run_resumes(folder, run, place):
    (folder / "jobs.toml").write_text(JOBS.replace("cgls", "rl").replace("= 3", "= 300"))
    command = ["daskrestore", "run", folder / "jobs.toml", "--json", "--checkpoint-every=0", *place]
    with started(*command, stdout=subprocess.PIPE) as process:
        under_way(folder / "out" / "a.zarr", process)
        process.terminate()
        (stopped,) = outcomes(ended(process, 75))
    assert (stopped["jobs"][0]["status"], stopped["jobs"][-1]["status"]) == ("stopped", "pending")
    before, after = stopped["jobs"][0]["result"], run()[0]
    history = read_provenance(after["output"])["history"]
    assert history[before["iterations"] - 1]["seconds"] == before["seconds"]
    check(folder, "a.npy", method="rl", iterations=300)


@pytest.mark.slow
@pytest.mark.parametrize(
    "example", sorted((RECIPES.parent / "workflows").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_examples_run_as_shipped(example, tmp_path, capsys):
    (tmp_path / "workflows").mkdir()
    assert main(["run", shutil.copy(example, tmp_path / "workflows"), "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["jobs"]
    assert all(Path(row["output"]).is_relative_to(tmp_path / "results") for row in rows if row["output"])
    assert all(Path(row["output"]).exists() for row in rows if row["output"])
    assert not any(row["warnings"] for row in rows)
