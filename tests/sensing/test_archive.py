import json
import shutil
import threading
import uuid
from pathlib import Path

import numpy as np
import pytest

import daskrestore as dr
from daskrestore._cli import main
from daskrestore._io.archive.writer import Writer
from tests.sensing.scenes import blocks, group_of, misfit, scene, snr

VERSION_1 = Path(__file__).with_name("version1.zarr")


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "archive.zarr"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in" / "deep").mkdir(parents=True)
    for k, name in enumerate(["a.npy", "b.npy", "c.npy", "deep/a.npy"]):
        np.save(tmp_path / "in" / name, scene(20 + k, 24))
    (tmp_path / "in" / "notes.txt").write_text("not an image")
    return tmp_path / "in"


def names(archive):
    return [image["name"] for image in dr.info(archive)["images"]]


def chunk_of(archive, name, key="c/0/0/0/0"):
    return archive / group_of(archive, name)[1].path / "measurements" / key


def edit_index(archive, change):
    root = json.loads((archive / "zarr.json").read_text())
    change(root["attributes"]["daskrestore_archive"])
    (archive / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize("sensing", ["scrambled", "gaussian"])
@pytest.mark.parametrize("image", [scene(27, 21), scene()[5]], ids=["image", "signal"])
def test_a_stranger_can_read_the_format(sensing, image, archive):
    dr.encode(image, archive, block=12, sensing=sensing)
    assert misfit(archive, image) < 1e-13
    for bits in (5, 11):
        dr.encode(image, archive, block=12, sensing=sensing, bits=bits, overwrite=True)
        for box, Phi, y, step in blocks(archive):
            assert abs(Phi @ image[box].ravel() - y).max() <= 0.5001 * step + 1e-10


def test_an_archive_of_version_1_still_opens():
    truth = scene(21, 26)
    truth[3, 4] = np.nan
    results = dr.decode(VERSION_1)
    assert list(results) == ["gaussian", "quantised", "scrambled"]
    for result in results.values():
        np.testing.assert_array_equal(np.isnan(result.image), np.isnan(truth))
        assert snr(np.nan_to_num(result.image), np.nan_to_num(truth)) > 22


def test_an_archive_of_version_1_takes_new_images_and_stays_in_it_while_it_can(archive):
    shutil.copytree(VERSION_1, archive)
    before = dr.decode(archive, name="quantised").image
    dr.encode(scene(), archive, name="plain", bits=6)
    assert dr.info(archive)["format"].endswith("version 1")
    dr.encode(scene(), archive, name="coded", error=1)
    assert dr.info(archive)["format"].endswith("version 2")
    np.testing.assert_array_equal(dr.decode(archive, name="quantised").image, before)


@pytest.mark.parametrize("name", ["gaussian", "quantised", "scrambled"])
def test_a_call_without_new_options_stores_what_version_1_did(name, archive):
    truth = scene(21, 26)
    truth[3, 4] = np.nan
    old = group_of(VERSION_1, name)[1]
    about = old.attrs["operator"]
    rate = about["measurements"] / np.prod(about["block"])
    given = truth.astype(old.attrs["dtype"])
    dr.encode(given, archive, rate, about["block"], about["kind"], bits=old.attrs["bits"], name=name)
    new = group_of(archive, name)[1]
    unstable = dict.fromkeys(("digest", "operator", "checksums"))  # processors round differently
    assert dict(new.attrs) | unstable == dict(old.attrs) | unstable
    assert sorted(new.array_keys()) == sorted(old.array_keys())
    for key, array in old.arrays():
        assert new[key].metadata == array.metadata or array.dtype.kind == "f"
        np.testing.assert_allclose(new[key][:], array[:], rtol=1e-5, atol=1e-3)


def test_the_stamp_by_which_version_1_resumes_is_unchanged(folder, archive, monkeypatch):
    monkeypatch.setattr("daskrestore._io.store.stamp", lambda path: "file")
    dr.encode(folder / "a.npy", archive)
    assert group_of(archive, "a.npy")[1].attrs["stamp"] == "c399ce001321958f"


def test_tiles_and_kinds_of_input_give_the_same_archive(archive, tmp_path):
    import dask.array as da

    image = scene(530, 40).astype(np.float32)
    np.save(tmp_path / "file.npy", image)
    dr.encode(
        {"array": image, "lazy": da.from_array(image, 100), "file": tmp_path / "file.npy"}, archive, tile=512
    )
    dr.encode(image, archive)
    assert len({group_of(archive, name)[1].attrs["digest"] for name in names(archive)}) == 1
    assert len(list((archive / "operators").glob("*/zarr.json"))) == 1


def test_a_folder_goes_in_and_comes_out(folder, archive, tmp_path):
    assert dr.encode(folder, archive, rate=1, threads=2)["added"] == ["a.npy", "b.npy", "c.npy", "deep/a.npy"]
    dr.decode(archive, out=tmp_path / "out")
    np.testing.assert_allclose(np.load(tmp_path / "out/deep/a.npy"), scene(23, 24))
    assert list(dr.decode(archive, name="*a.npy")) == ["a.npy", "deep/a.npy"]
    assert dr.encode(folder / "**/a.*", tmp_path / "other.zarr")["added"] == ["a.npy", "deep/a.npy"]
    with pytest.raises(dr.InputError, match="names one file"):
        dr.decode(archive, out=tmp_path / "one.npy")


def test_adding_resuming_and_replacing(folder, archive):
    dr.encode(folder / "a.npy", archive)
    with pytest.raises(dr.InputError, match=r"already has 'a\.npy'"):
        dr.encode(folder, archive)
    assert dr.encode(folder, archive, resume=True)["kept"] == ["a.npy"]
    np.save(folder / "a.npy", np.ones((9, 9)))
    with pytest.raises(dr.InputError, match="other measurements"):
        dr.encode(folder, archive, resume=True)
    assert dr.decode(archive, name="a.npy", iterations=0).image.shape == (20, 24)
    assert dr.encode(folder, archive, resume=True, overwrite=True)["added"] == ["a.npy"]
    assert dr.decode(archive, name="a.npy", iterations=0).image.shape == (9, 9)
    assert len(list((archive / "images").glob("*/measurements"))) == 4


@pytest.mark.parametrize("harm", ["remove", "flip", "empty", "metadata"])
def test_damage_is_named_and_the_other_images_decode(harm, folder, archive, tmp_path):
    dr.encode(folder, archive)
    file = chunk_of(archive, "b.npy")
    if harm == "metadata":
        file = file.parents[5] / "zarr.json"
        file.write_text(file.read_text().replace('"sigma": 0.0', '"sigma": 1.0'))
    elif harm == "remove":
        file.unlink()
        assert "is missing" in dr.info(archive)["images"][1]["damage"]
    else:
        data = file.read_bytes()
        file.write_bytes(b"" if harm == "empty" else data[:99] + bytes([data[99] ^ 1]) + data[100:])
    with pytest.raises(dr.StorageError, match=rf"(?s)1 of 4 images.*'b\.npy': {file}"):
        dr.decode(archive, out=tmp_path / "out", iterations=1)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.npy", "c.npy", "deep"]


def test_a_region_reads_only_its_own_chunks(archive):
    dr.encode(scene(1100, 40), archive)
    chunk_of(archive, "image", "c/0/2/0/0").unlink()
    assert snr(dr.decode(archive, region="100:130,:").image, scene(1100, 40)[100:130]) > 30
    with pytest.raises(dr.StorageError, match="c/0/2/0/0 is missing"):
        dr.decode(archive, region="1050:,:")


def test_a_damaged_operator_is_named_and_mended_by_the_next_encode(archive):
    dr.encode(scene(), archive)
    next((archive / "operators").glob("*/order/c/0")).unlink()
    with pytest.raises(dr.StorageError, match="order/c/0 is missing"):
        dr.decode(archive)
    dr.encode(scene(), archive, name="second")
    assert dr.decode(archive, name="image", iterations=0).image.shape == scene().shape


@pytest.mark.parametrize("how", ["cancel", "crash"])
def test_an_interrupted_encode_leaves_what_was_there(how, archive):
    dr.encode(scene(), archive)
    before, cancel = dr.decode(archive, iterations=0).image, threading.Event()

    def progress(done, total):
        if how == "crash":
            shutil.copytree(
                archive, archive.with_name("crashed.zarr"), ignore=shutil.ignore_patterns("*.writing")
            )
        cancel.set()

    stopped = (
        dr.encode(
            scene(4000, 8), archive, overwrite=True, tile=512, threads=1, progress=progress, cancel=cancel
        )
        if how == "cancel"
        else None
    )
    if stopped:
        assert (stopped["stop"], stopped["added"]) == (dr.Stop.INTERRUPTED, [])
    else:
        dr.encode(scene(50, 8), archive, overwrite=True, progress=progress)
        archive = archive.with_name("crashed.zarr")
    np.testing.assert_array_equal(dr.decode(archive, iterations=0).image, before)
    dr.encode(scene(), archive, name="next")
    assert len(list((archive / "images").glob("*/measurements"))) == 2


def test_one_writer_at_a_time(archive):
    with Writer(str(archive)), pytest.raises(dr.InputError, match="Another run"):
        dr.encode(scene(), archive)


def test_a_newer_version_is_refused_by_name(archive):
    dr.encode(scene(), archive)
    edit_index(archive, lambda record: record.update(format_version=3))
    for verb in (dr.decode, dr.info, lambda path: dr.encode(scene(), path, name="more")):
        with pytest.raises(dr.InputError, match=r"format version 3.*up to version 2"):
            verb(archive)


@pytest.mark.parametrize(
    "name",
    [
        "../up.npy",
        "{tmp}/absolute.npy",
        "a/../../up.npy",
        "..\\up.npy",
        "C:up.npy",
        "link/up.npy",
        "a\0.npy",
        "",
    ],
)
def test_names_cannot_write_outside_the_folder(name, archive, tmp_path):
    dr.encode(scene(9, 9), archive, name="good.npy")
    name, out = name.format(tmp=tmp_path), tmp_path / "out"
    edit_index(archive, lambda record: record["images"].update({name: record["images"]["good.npy"]}))
    out.mkdir()
    (out / "link").symlink_to(tmp_path)
    with pytest.raises(dr.InputError, match="outside"):
        dr.decode(archive, out=out, iterations=0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["archive.zarr", "out"]
    assert sorted(path.name for path in out.iterdir()) == ["good.npy", "link"]


def test_names_that_would_meet_are_kept_apart(archive, tmp_path):
    dr.encode(
        {name: np.full((4, 4), k) for k, name in enumerate(["a.jpg", "a.png", "A.png", "b.fits.fz"])}, archive
    )
    dr.decode(archive, out=tmp_path / "out", suffix="npy", iterations=0)
    files = {path.name: round(np.load(path).mean()) for path in (tmp_path / "out").iterdir()}
    assert files == {"a.jpg.npy": 0, "A.png.npy": 2, "a.png_.npy": 1, "b.npy": 3}


def test_many_images_resume(folder, archive, tmp_path):
    dr.encode(folder, archive)
    cancel, out = threading.Event(), tmp_path / "out"
    first = dr.decode(archive, out=out, threads=1, cancel=cancel, progress=lambda *_: cancel.set())
    assert first["deep/a.npy"] is None
    made = (out / "a.npy").stat().st_mtime_ns
    dr.decode(archive, out=out, resume=True)
    assert (out / "a.npy").stat().st_mtime_ns == made
    for name, result in dr.decode(archive).items():
        np.testing.assert_array_equal(np.load(out / name), result.image)


def test_a_header_survives_and_follows_a_region(archive, tmp_path):
    from astropy.io import fits

    header = fits.Header(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 40.0, "CRPIX2": 50.0, "BUNIT": "Jy"}
    )
    fits.writeto(tmp_path / "sky.fits", scene().astype(np.uint16), header)
    dr.encode(tmp_path / "sky.fits", archive)
    dr.decode(archive, region="10:30,5:25", out=tmp_path / "part.fits", iterations=1)
    header = fits.getheader(tmp_path / "part.fits")
    assert [header[key] for key in ("CRPIX1", "CRPIX2", "BUNIT", "NAXIS1")] == [35, 40, "Jy", 20]


def test_info_counts_the_bits_on_the_disk(archive):
    dr.encode(np.random.default_rng(0).integers(0, 256, (500, 500), np.uint8), archive, bits=6)
    about, size = dr.info(archive), sum(path.stat().st_size for path in archive.rglob("*") if path.is_file())
    assert about["bits_per_pixel"] == 8 * size / 500**2
    assert 1.5 < about["images"][0]["bits_per_pixel"] < 0.3 * 6 + 0.2


def test_bad_input_writes_nothing(archive, folder):
    image = scene(16, 16)
    for given, keywords, words in [
        (image, {"rate": 0}, "rate must be above 0"),
        (image, {"rate": 30}, "at most 1"),
        (image, {"bits": 17}, "at most 16"),
        (image, {"block": (4, 4, 4)}, "has 3 axes"),
        (image, {"sensing": "gausian"}, "Did you mean 'gaussian'"),
        (image, {"sensing": "gaussian", "block": 512}, "sensing='scrambled'"),
        (image, {"sensing": np.ones((3, 25))}, "whole blocks"),
        (image, {"sensing": np.ones((3, 16)), "measured": True}, r"calls for \(blocks, 3\)"),
        (image, {"measured": True}, "needs the matrix"),
        (image, {"sensing": np.ones((16, 64)), "measured": True}, r"signal, give block=64"),
        (image, {"error": 1, "rate": 0.3, "bits": 6}, "Leave out rate and bits"),
        (image, {"error": 1, "sensing": "gaussian"}, "Leave out sensing"),
        (image, {"error": 0}, "above 0"),
        (image, {"error": "3 dB"}, "such as '0.3sigma'"),
        (image, {"error": 1e-20}, "finer than double"),
        (image, {"error": 1e-6, "dtype": "float32"}, "finer than float32"),
        (np.kron(np.eye(4), np.ones((30, 30))), {"error": "0.3sigma"}, "no noise"),
        (np.full((40, 40), 3e38, np.float32), {}, "not finite"),
        ({"a": np.zeros((0, 3)), "b": np.zeros((3, 0))}, {}, "2 of 2 images"),
        (image, {"name": "../x"}, "cannot be called"),
        (folder / "*.tif", {}, "No image"),
        (folder / "d.npy", {}, "does not exist"),
    ]:
        with pytest.raises(dr.InputError, match=words):
            dr.encode(given, archive, **keywords)
        assert not archive.exists()
    with pytest.raises(dr.InputError, match="not an archive"):
        dr.encode(image, folder)


def test_a_refused_encode_leaves_the_folders_as_they_were(tmp_path):
    (tmp_path / "empty.zarr").mkdir()
    for place in ("empty.zarr", "new/deep/archive.zarr"):
        with pytest.raises(dr.InputError, match="not finite"):
            dr.encode(np.full((40, 40), 3e38, np.float32), tmp_path / place)
    assert [path.name for path in tmp_path.rglob("*")] == ["empty.zarr"]


def test_a_pattern_under_a_bracketed_folder_finds_its_files(folder, archive, tmp_path):
    import fsspec

    nebula, every = folder.rename(tmp_path / "nebula [OIII]"), ["a.npy", "b.npy", "c.npy"]
    assert dr.encode(nebula / "*.npy", archive)["added"] == every
    assert dr.encode(nebula / "*/[ab].npy", archive)["added"] == ["deep/a.npy"]
    url = f"memory://{uuid.uuid4().hex}/nebula [OIII]"
    fsspec.filesystem("memory").pipe_file(f"{url}/z.npy", (nebula / "a.npy").read_bytes())
    assert dr.encode(f"{url}/*.npy", archive)["added"] == ["z.npy"]
    dr.encode(scene(9, 9), archive, name="m [2]/a")
    assert list(dr.decode(archive, name="m [2]/*", iterations=0)) == ["m [2]/a"]

    (tmp_path / "jobs.toml").write_text(
        '[[job]]\ncommand = "convert"\ninput = "nebula [OIII]/*.npy"\nout = "made [1]/{stem}.tif"\n'
        '[[job]]\ncommand = "encode"\ninput = "made [1]/*.tif"\nout = "job.zarr"\nerror = "0.5"\n'
    )
    assert main(["run", str(tmp_path / "jobs.toml"), "--quiet"]) == 0
    assert names(tmp_path / "job.zarr") == ["a.tif", "b.tif", "c.tif"]


def test_a_bad_file_does_not_stop_a_folder(folder, archive):
    (folder / "b.npy").write_bytes(b"rubbish")
    with pytest.raises(dr.InputError, match=r"(?s)1 of 4.*b\.npy"):
        dr.encode(folder, archive)
    assert names(archive) == ["a.npy", "c.npy", "deep/a.npy"]
    assert [main(["encode", str(folder), str(archive), flag]) for flag in ("--overwrite", "--resume")] == [
        1,
        2,
    ]


def test_an_archive_at_a_url():
    url = f"memory://{uuid.uuid4().hex}/archive.zarr"
    dr.encode(scene(20, 20), url, rate=1)
    np.testing.assert_allclose(dr.decode(url).image, scene(20, 20))


def test_the_commands(folder, archive, tmp_path, capsys):
    def command(*words):
        status = main([*map(str, words), "--json"])
        return status, json.loads(capsys.readouterr().out or "null")

    assert command("encode", folder, archive, "--dry-run")[0] == 0
    assert not archive.exists()
    assert command("encode", folder, archive, "--block", "8,12", "--bits", 8)[1]["image_count"] == 4
    assert command("decode", archive, tmp_path / "all", "--time-limit", 0)[0] == 75
    assert command("decode", archive, tmp_path / "all", "--resume", "--suffix", ".tif")[1]["decoded"] == 4
    one = ["decode", archive, tmp_path / "one.npy", "--method", "tv", "--region", "2:9,0:5"]
    assert command(*one)[0] == 2
    assert command(*one, "--name", "b.npy")[1]["method"] == "tv"
    assert np.load(tmp_path / "one.npy").shape == (7, 5)


@pytest.mark.slow
def test_encoding_and_decoding_many_on_a_cluster(folder, archive, tmp_path, client):
    dr.encode(folder, archive, client=client)
    dr.encode(scene(600, 40), archive, client=client, tile=512)
    dr.decode(archive, out=tmp_path / "out", suffix=".npy", client=client)
    for name, result in dr.decode(archive).items():
        np.testing.assert_array_equal(np.load((tmp_path / "out" / name).with_suffix(".npy")), result.image)


@pytest.mark.parametrize(
    ("keywords", "array"),
    [({"error": 1}, "streams"), ({"error": 1}, "missing"), ({"bits": 8}, "scales"), ({}, "measurements")],
)
def test_a_chunk_in_the_wrong_place_is_damage(keywords, array, archive):
    planes = np.stack([scene(20, 24), 2 * scene(20, 24)])
    planes[0, 3, 4] = planes[1, 5, 6] = np.nan
    dr.encode(planes, archive, **keywords)
    first, second = sorted(path for path in archive.glob(f"images/*/{array}/c/**/*") if path.is_file())
    shutil.copy(first, second)
    with pytest.raises(dr.StorageError, match="not the one that belongs there"):
        dr.decode(archive, iterations=1)
