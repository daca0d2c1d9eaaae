import json
import re
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from PIL import Image

import daskrestore as dr
from daskrestore._cli import COMMANDS, main
from tests.solvers.test_every_method import PSF, observed

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("in.fits", observed())
    np.save("psf.npy", PSF)
    return tmp_path


@pytest.mark.slow
def test_the_demo_draws_and_measures_and_replaces_only_its_own_files(capsys):
    Path("demo").mkdir()
    Path("demo/sources.fits").write_text("earlier")
    assert main(["demo"]) == 2
    Path("demo/.daskrestore-demo").touch()
    assert main(["demo"]) == 0
    rows = dict(re.findall(r"^(stack|restored) +(\S+)", capsys.readouterr().out, re.M))
    assert float(rows["restored"]) < float(rows["stack"]) / 5
    assert Image.open("demo/before_after.png").width > 500
    assert (Table.read("demo/sources.fits")["flux_err"] > 0).sum() > 50
    with pytest.warns(dr.RestoreWarning, match="several exposures"):
        dr.report("demo/sources.fits")


def test_flags_mean_what_the_keywords_mean(capsys):
    flags = "--method fista --no-nonnegative --prior l2 --strength 0.1 --boundary reflect"
    flags += " --background -0.5 --tile 20,30"
    assert main(f"deconvolve in.fits out.npy --psf psf.npy --iterations 5 --json {flags}".split()) == 0
    expected = dr.deconvolve(
        observed(), PSF, method="fista", nonnegative=False, prior="l2", strength=0.1, boundary="reflect",
        background=-0.5, tile=(20, 30), iterations=5,
    )  # fmt: skip
    np.testing.assert_array_equal(np.load("out.npy"), expected.image)
    said = json.loads(capsys.readouterr().out)
    assert (said["stop"], said["products"]) == ("MAX_ITERATIONS", expected.products)
    assert said["stop_rule"] == expected.stop_rule is not None


def test_a_dry_run_prints_the_plan_and_writes_nothing(folder, capsys):
    assert (
        main(["deconvolve", "in.fits", "out.zarr", "--psf", "gaussian:2", "--tile", "32", "--dry-run"]) == 0
    )
    plan = capsys.readouterr().out
    assert all(words in plan for words in ("4 of 32 x 32", "halo overhead", "memory", "an iteration"))
    assert sorted(path.name for path in folder.iterdir()) == ["in.fits", "psf.npy"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.fits out.zarr --psf psf.npy", "does not exist"),
        ("cut.fits out.zarr --psf psf.npy", "cut.fits"),
        ("empty.npy out.zarr --psf psf.npy", "empty"),
        ("complex.npy out.zarr --psf psf.npy", "complex"),
        ("text.npy out.zarr --psf psf.npy", "text"),
        ("nan.npy out.zarr --psf psf.npy", "Every pixel"),
        ("in.fits out.zarr --psf zero.npy", "zero"),
        ("in.fits out.zarr --psf nan.npy", "NaN"),
        ("in.fits out.zarr --psf cube.npy", "3 axes"),
        ("in.fits out.zarr --psf psf.npy --method magic", "Unknown method"),
        ("in.fits out.zarr --psf psf.npy --iterations many", "many"),
        ("in.fits out.zarr", "--psf"),
        ("in.fits zero.npy --psf psf.npy", "--overwrite"),
        ("in.fits psf.npy --psf psf.npy --overwrite", "input"),
        ("in.fits out.zarr --psf psf.npy --prior tv --scheduler tcp://127.0.0.1:{port}", "Cannot reach"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(arguments, words, folder, capsys):
    Path("cut.fits").write_bytes(Path("in.fits").read_bytes()[:5000])
    arrays = {
        "empty": np.ones((0, 4)),
        "complex": 1j * PSF,
        "text": [["a"]],
        "zero": 0 * PSF,
        "nan": np.nan * PSF,
    }
    for name, array in {**arrays, "cube": np.ones((3, 3, 3))}.items():
        np.save(name, array)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with socket.socket() as deaf:  # a port of our own, on which nothing listens
        deaf.bind(("127.0.0.1", 0))
        assert main(["deconvolve", *arguments.format(port=deaf.getsockname()[1]).split()]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from daskrestore._cli import COMMANDS, main\n"
        "assert not any(main([name, '--help']) for name in COMMANDS) and not main(['--help'])\n"
        "assert not {'numpy', 'numba', 'dask', 'scipy'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert all(f"daskrestore {name}" in shown for name in COMMANDS)


@pytest.mark.slow
def test_a_second_run_compiles_nothing(folder):
    code = (
        "import numba.core.event as event, numpy as np, daskrestore as dr\n"
        "with event.install_recorder('numba:compile') as compiled:\n"
        "    dr.deconvolve('in.fits', 'psf.npy'); dr.denoise('in.fits')\n"
        "    dr.encode('in.fits', 'archive.zarr', overwrite=True); dr.decode('archive.zarr')\n"
        "print(len(compiled.buffer))"
    )
    runs = [
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
        for _ in range(2)
    ]
    assert runs[1].stdout.strip() == "0"


@pytest.mark.slow
def test_a_built_wheel_runs_outside_the_checkout(folder, data):
    def run(*command):
        return subprocess.run([*map(str, command)], capture_output=True, text=True, check=True).stdout

    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "wheels", ROOT)
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        "env/bin/python",
        "install",
        "--no-deps",
        *folder.glob("wheels/*.whl"),
    )
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert str(packages) in run("env/bin/python", "-c", "import daskrestore; print(daskrestore.__file__)")
    sky = data / "sky" / "hst_abell2744"
    command = [
        "env/bin/daskrestore",
        "deconvolve",
        "--psf",
        sky / "psf.fits.gz",
        "--iterations",
        10,
        sky / "cd_galaxy.fits.gz",
    ]
    run(*command, "embedded.fits", "--tile", 128)
    run(*command, "cluster.fits", "--tile", 128, "--workers", 2)
    np.testing.assert_array_equal(fits.getdata("cluster.fits"), fits.getdata("embedded.fits"))


@pytest.mark.slow
def test_every_command_that_computes_runs_on_a_cluster(client):
    def commands(folder):
        Path(f"{folder}.toml").write_text(
            f'[[job]]\ncommand = "denoise"\ninput = "in.fits"\noutput = "{folder}/job.npy"\nmethod = "tv"\n'
        )
        yield f"deconvolve in.fits {folder}/sharp.npy --psf psf.npy --iterations 3 --tile 32"
        yield f"denoise in.fits {folder}/clean.npy --tile 32"
        yield f"encode in.fits {folder}/archive.zarr --block 16 --tile 32"
        yield f"decode {folder}/archive.zarr {folder}/decoded.npy --iterations 3 --tile 32"
        yield f"run {folder}.toml"

    for here, there in zip(commands("embedded"), commands("cluster"), strict=True):
        assert main(here.split()) == 0
        assert main([*there.split(), "--scheduler", client.scheduler.address]) == 0
    for name in ("sharp", "clean", "decoded", "job"):
        np.testing.assert_array_equal(np.load(f"cluster/{name}.npy"), np.load(f"embedded/{name}.npy"))
