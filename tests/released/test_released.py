"""What a release stored still opens: its checkpoints resume, and its finished outputs stay finished."""

import json
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import daskrestore as dr
from daskrestore._base.progress import following
from tests.contract import distance

from .record import calls_of

STORED = {release: Path(__file__).with_name(f"{release}.tar.xz") for release in ("be04aa1", "2e0c901")}

pytestmark = pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")


def each_of(table):
    cases = [(release, name) for release in STORED for name in getattr(calls_of(release), table)]
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folders = {release: tmp_path_factory.mktemp(release) for release in STORED}
    for release, folder in folders.items():
        shutil.unpack_archive(STORED[release], folder, filter="data")
    return folders


def resume(call, folder, name, **keywords):
    """Check a resumed run against the release's unbroken one, and give the point at which that was stopped."""
    expected = json.loads((folder / "outcomes.json").read_text())[name]
    result = call(folder, out=folder / f"{name}.zarr", resume=True, **keywords)
    assert (result.iterations, result.stop.name) == (expected["iterations"], expected["stop"])
    assert result.method == expected.get("method", result.method)
    image = np.load(folder / f"{name}.result.npy")
    # Processors round differently, and the interior methods' truncated inner solves magnify that.
    slack = 0.02 if re.search("interior|two-level", name) else np.finfo(image.dtype).eps ** 0.4
    assert distance(result.image, image) < slack
    return expected["after"]


@each_of("CALLS")
def test_a_checkpoint_resumes_to_the_result_of_the_release(release, name, folders):
    steps = []
    after = resume(calls_of(release).CALLS[name][0], folders[release], name, callback=steps.append)
    assert steps[0].iteration == after + 1


@each_of("IN_PIECES")
def test_a_partial_output_keeps_its_finished_pieces(release, name, folders):
    with following((advances := []).append):
        after = resume(calls_of(release).IN_PIECES[name], folders[release], name)
    assert advances[0].done == after + 1


@each_of("FINISHED")
def test_a_finished_output_stays_finished(release, name, folders):
    out, steps = folders[release] / f"finished-{name}.zarr", []
    expected = dr.open_image(out).values
    result = calls_of(release).FINISHED[name](folders[release], out=out, resume=True, callback=steps.append)
    assert not steps
    np.testing.assert_array_equal(np.asarray(result.image), expected)


@pytest.mark.parametrize("name", calls_of("2e0c901").ARCHIVES)
def test_an_archive_of_format_2_decodes_as_it_did(name, folders):
    archive = folders["2e0c901"] / f"{name}.zarr"
    assert dr.info(archive)["format"].endswith("version 2")
    assert distance(dr.decode(archive).image, np.load(archive.with_suffix(".decoded.npy"))) < 1e-3


@pytest.mark.parametrize(("release", "count"), [("be04aa1", 32), ("2e0c901", 5)])
def test_the_kinds_of_record_that_the_files_hold(release, count):
    with tarfile.open(STORED[release]) as stored:
        manifests = [
            stored.extractfile(each).read() for each in stored if each.name.endswith("manifest.json")
        ]
    assert len(set(re.findall(rb'"record": "(\w[-\w]*)"', b"".join(manifests)))) == count
