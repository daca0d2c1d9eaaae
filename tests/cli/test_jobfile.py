"""Reading job files. Nothing here runs a command."""

import inspect
import os
from itertools import chain
from textwrap import dedent

import pytest

from daskrestore import InputError
from daskrestore._cli import application
from daskrestore._cli.commands import FUNCTION_COMMANDS
from daskrestore._cli.jobs.read import SCHEMAS, read_jobs

JOB = '[[job]]\ncommand = "deconvolve"\ninput = "a.fits"\noutput = "out/{stem}.zarr"\npsf = "gaussian:2.5"\n'


@pytest.fixture
def read(tmp_path):
    """The tasks' values, with the job file's folder written as @."""

    def short(value):
        if isinstance(value, list):
            return list(map(short, value))
        return value.replace(str(folder), "@") if isinstance(value, str) else value

    def read(text, *files, **overrides):
        for name in files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).touch()
        (folder / "jobs.toml").write_bytes(text if isinstance(text, bytes) else dedent(text).encode())
        tasks = chain.from_iterable(read_jobs(str(folder / "jobs.toml"), overrides).stages)
        return [{key: short(v) for key, v in task.values.items()} | {"needs": task.needs} for task in tasks]

    (folder := tmp_path / "é [1] {x}").mkdir()
    return read


@pytest.mark.parametrize("name", SCHEMAS)
def test_a_job_takes_every_flag_of_its_command(name):
    command, arguments = SCHEMAS[name], application()[name].assemble_argument_collection()
    leaves = [
        each
        for each in arguments
        if not each.children and each.field_info.kind is inspect.Parameter.KEYWORD_ONLY
    ]
    keys = {
        flag[2:].replace("-", "_") for each in leaves for flag in each.parameter.name if flag.startswith("--")
    }
    assert keys
    assert {command.aliases.get(key, key) for key in keys} == {
        *command.kinds,
        *FUNCTION_COMMANDS[name].unused,
    }


def test_the_nearest_setting_wins(read):
    text = f"""
        [defaults]
        iterations = 1
        tol = 1
        gain = 1
        read-noise = 1
        [defaults.deconvolve]
        iterations = 2
        tol = 2
        gain = 2
        {JOB}
        iterations = 3
        tol = 3
        [[job]]
        command = "info"
        path = "a.fits"
    """
    first, second = read(text, iterations=4)
    assert [first[key] for key in ("read_noise", "gain", "tol", "iterations")] == [1, 2, 3, 4]
    assert second == {"input": "@/a.fits", "needs": ()}


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("tile = [64, 128]", "tile", "64,128"),
        ("strength = 1e-3", "strength", "0.001"),
        ('strength = "1.e3"', "strength", "1.e3"),
        ('iterations = "20"', "iterations", 20),
        ("checkpoint_every = 00:10:00", "checkpoint_every", "00:10:00"),
        ("nonnegative = false", "nonnegative", False),
        ('option = {wavelet = "bior4.4", levels = 3}', "options", ['wavelet="bior4.4"', "levels=3"]),
        ('variance = "{input}[VAR]"', "variance", "@/a.fits[VAR]"),
        ("mask = 'masks\\{name}'", "mask", "@/masks/a.fits"),
        ('mask = "s3://bucket/{{m}}.fits"', "mask", "s3://bucket/{m}.fits"),
        ('sigma = "errors"', "sigma", "@/errors"),
        ('background = "auto"', "background", "auto"),
        ('method = "rl"', "method", "rl"),
        ('hdu = "group/image"', "hdu", "group/image"),
        ("overwrite = true", "resume", False),
        ("", "resume", True),
    ],
)
def test_values_are_read_as_the_command_line_would_give_them(read, line, key, value):
    assert read(JOB + line, "errors", "rl/a.fits", "auto")[0][key] == value


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_any_editors_text_is_read(read, encoding, newline):
    text = JOB.replace("a.fits", "Ångström.fits")
    assert read(text.replace("\n", newline).encode(encoding)) == read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB + "iteratons = 3", "job 1: deconvolve has no option 'iteratons'. Did you mean 'iterations'"),
        (JOB + "rate = 3", "no option 'rate'"),
        (JOB.replace("command", "comand"), "Did you mean 'command'"),
        (JOB.replace("deconvolve", "deconvole"), "Did you mean 'deconvolve'"),
        (JOB.replace("deconvolve", "run"), "Unknown command"),
        (JOB.replace("psf", "#"), "needs psf"),
        (JOB.replace("[[job]]", "[[Job]]"), "Did you mean 'job'"),
        (JOB + JOB.replace("job", "jobs"), "both"),
        ("[default]\n" + JOB, "Did you mean 'defaults'"),
        ("iterations = 3\n" + JOB, r"go under \[defaults\]"),
        ("[defaults]\nmethd = 'rl'\n" + JOB, "Did you mean 'method'"),
        ("[defaults]\nrate = 1\n" + JOB, "none of these jobs"),
        ("[defaults.convert]\npsf = 'x'\n" + JOB, "convert has no option 'psf'"),
        ("[defaults]\nworkers = 0\n" + JOB, "workers must be at least 1"),
        (JOB + "workers = 2", "whole run"),
        (JOB + "out = 'b.zarr'", "same key"),
        (JOB + "overwrite = 'false'", "true or false"),
        (JOB + "iterations = 1.000", "whole number"),
        (JOB + "iterations = -1", "at least 0"),
        (JOB + "iterations = true", "whole number"),
        (JOB + "gain = '1,5'", "finite number"),
        (JOB + "background = true", "must be text"),
        (JOB + 'mask = "masks\\new.fits"', "forward slashes"),
        (JOB + 'mask = "C:\\data.fits"', "line 6.*forward slashes"),
        (JOB + "method = “rl”", "line 6.*straight quotes"),
        (JOB + "mask = '$HOME/m.fits'", "not expanded"),
        ((JOB + "# Ångström").encode("cp1252"), "Line 6 is not UTF-8"),
        (JOB.replace("{stem}", "{stme}"), "Did you mean 'stem'"),
        (JOB.replace("{stem}", "{stem.__class__}"), "unknown placeholder"),
        (JOB.replace("a.fits", "*.tif"), "No file fits"),
        (JOB + JOB.replace("out/", "./x/../out/"), "written twice: by job 1 .* by job 2"),
        (JOB.replace("a.fits", "*.fits").replace("{stem}", "all"), "written twice"),
        (JOB.replace("out/{stem}.zarr", "{name}"), "would then overwrite"),
        (JOB.replace("a.fits", "*.fits").replace("out/{stem}.zarr", "{name}"), "would then overwrite"),
        (JOB + "[[job]]\ncommand = 'simulate'\nout = 'a.fits'", "job 1 reads .* job 2 would then overwrite"),
        ("", "no jobs"),
    ],
    ids=lambda value: "" if len(value) > 70 else None,
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "a.fits", "b.fits")


def test_two_names_of_one_output_are_refused(read, tmp_path):
    (tmp_path / "real").mkdir()
    os.symlink(tmp_path / "real", tmp_path / "link")
    with pytest.raises(InputError, match="written twice"):
        read(JOB.replace("out/", "../real/") + JOB.replace("out/", "../link/"))


def test_wildcards_and_placeholders(read):
    job = JOB.replace("a.fits", "raw/**/*[SCI]").replace("{stem}", "{subfolder}/{parent}-{stem}")
    names = "a.v1.FITS.gz n1/b.ome.zarr/zarr.json n1/c.fits.partial/lock .hidden.fits n1/psf.fits"
    tasks = read(job + "exclude = '**/psf.*'", *(f"raw/{name}" for name in names.split()))
    assert [(task["input"], task["output"]) for task in tasks] == [
        ("@/raw/a.v1.FITS.gz[SCI]", "@/out/raw-a.v1.zarr"),
        ("@/raw/n1/b.ome.zarr[SCI]", "@/out/n1/n1-b.zarr"),
    ]


def test_wildcards_fit_earlier_outputs_but_never_later_ones(read):
    first = JOB.replace("a.fits", "*.fits").replace("out/{stem}.zarr", "{stem}-d.fits")
    second = JOB.replace("a.fits", "*-d.fits").replace("out/{stem}.zarr", "{stem}-r.fits")
    fresh = read(first + second, "a.fits")
    assert [(task["input"], task["needs"]) for task in fresh] == [("@/a.fits", ()), ("@/a-d.fits", (0,))]
    assert read(first + second, "a-d.fits", "a-d-r.fits") == fresh
