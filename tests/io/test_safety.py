import errno
import itertools
import json
import os
import pickle
import subprocess
import sys
import time
import uuid

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from daskrestore import InputError, StorageError
from daskrestore._api.convert import convert
from daskrestore._api.info import info
from daskrestore._io import store
from daskrestore._io.read.inputs import read_image
from daskrestore._io.write import lock
from daskrestore._io.write.output import Output

from .helpers import fill, noise, pixels, save

OLD, NEW = noise((20, 10), seed=1), noise((18, 12), seed=2)


@pytest.fixture(params=["disk", "memory", pytest.param("s3", marks=pytest.mark.service)])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.2 if request.param == "s3" else 0.03)
    if request.param == "disk":
        return str(tmp_path)
    return (
        f"{request.getfixturevalue('bucket') if request.param == 's3' else 'memory://top'}/{uuid.uuid4().hex}"
    )


def checkpoint(output):
    store.write_bytes(
        store.join(output.workspace, "checkpoints", "1", "x"), b"st", np.array([[97, 116]], "u1")
    )


@pytest.mark.parametrize("suffix", ["zarr", "fits", "tif", "npy", "ome.zarr"])
def test_round_trip_and_overwrite(folder, suffix):
    path = f"{folder}/a [1].{suffix}"
    save(OLD, path)
    with pytest.raises(InputError, match="--overwrite"):
        Output(path)
    assert Output(path, resume=True).provenance() == {"command": "convert"}
    with Output(path, overwrite=True) as output:
        fill(output, NEW)
        assert_array_equal(output.staged().read(np.s_[3:17, 0:5]), NEW[3:17, :5])
        assert_array_equal(pixels(path), OLD)
        output.commit({})
    assert_array_equal(read_image(path).source.read(np.s_[2:18, 3:9]), NEW[2:, 3:9])
    assert_array_equal(convert(path, f"{folder}/b.npy"), NEW)
    assert store.names(folder) == [f"a [1].{suffix}", "b.npy"]


@pytest.mark.service
def test_another_process_reads_and_writes_on_s3(bucket):
    save(NEW, source := f"{bucket}/{uuid.uuid4().hex}.zarr")
    code = "import pickle, sys; a, sink, box = pickle.load(sys.stdin.buffer); sink.write(box, a.read(box))"
    with Output(f"{bucket}/{uuid.uuid4().hex}.fits") as output:
        image = read_image(source)
        task = image.source, output.stage(image, "f4", (16, 16)), np.s_[0:18, 0:12]
        subprocess.run([sys.executable, "-c", code], input=pickle.dumps(task), check=True)
        assert_array_equal(pixels(output.commit({})), NEW)
    with pytest.raises(InputError, match="Cannot write"), Output("s3://no-such-bucket/a.zarr"):
        pass


def test_checkpoints_outlive_an_error_and_nothing_else_does(folder):
    path = f"{folder}/deep/a.zarr"
    with pytest.raises(KeyError), Output(path) as output:  # noqa: PT012
        fill(output, NEW)
        raise KeyError
    assert not store.files(folder)
    with Output(path) as output:
        fill(output, NEW)
        checkpoint(output)
    for unfinished in (path, output.workspace):
        with pytest.raises(InputError, match="--resume"):
            read_image(unfinished)
        assert info(unfinished)["unfinished_run"]["checkpoints"] == ["1"]
    for unfinished in (path, output.workspace, output.workspace + "/result"):
        with pytest.raises((FileNotFoundError, ValueError)):
            xr.open_zarr(unfinished, consolidated=False)
    with pytest.raises(InputError, match=r"--resume.*--overwrite"), Output(path):
        pass
    with Output(path, resume=True, overwrite=True):
        assert store.read_bytes(f"{output.workspace}/checkpoints/1/x") == b"stat"
    with Output(path, overwrite=True):
        assert not store.exists(f"{output.workspace}/checkpoints/1/x")


def test_a_second_run_is_refused(folder):
    with Output(path := f"{folder}/a.fits") as first:
        fill(first, NEW)
        with pytest.raises(InputError, match="Another run"), Output(path, overwrite=True):
            pass
        assert_array_equal(pixels(first.commit({})), NEW)


def test_a_lease_from_a_dead_host_runs_out_and_a_lost_one_cannot_commit(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.02)
    path = f"memory://top/{uuid.uuid4().hex}.npy"
    other = json.dumps({"host": "gone", "space": "", "pid": 1, "token": "x", "time": time.time()}).encode()
    store.write_bytes(lease := f"{path}.partial/daskrestore.lock", other)
    with Output(path, resume=True) as output:
        fill(output, NEW)
        output._lock.stop()
        store.write_bytes(lease, other)
        with pytest.raises(StorageError, match="took over"):
            output.commit({})
    assert not store.exists(path)
    assert store.read_bytes(lease) == other


@pytest.mark.parametrize("flock", [True, False])
def test_the_lock_of_a_killed_run_does_not_block(tmp_path, monkeypatch, flock):
    monkeypatch.setattr(lock, "_locks_are_local", lambda path: not flock)
    monkeypatch.setattr(lock, "HEARTBEAT", 0.1)
    code = f"""
import sys
from daskrestore._io.write import lock, output
lock.HEARTBEAT, lock._locks_are_local = 0.02, lambda path: {not flock}
with output.Output(sys.argv[1]):
    print(flush=True)
    sys.stdin.read()
"""
    path = tmp_path / "a.npy"
    with subprocess.Popen([sys.executable, "-c", code, path], stdin=-1, stdout=-1) as run:
        run.stdout.readline()
        with pytest.raises(InputError, match=f"process {run.pid}"):
            save(NEW, path, resume=True)
        run.kill()
    assert_array_equal(pixels(save(NEW, path)), NEW)


@pytest.mark.parametrize(
    ("mounts", "local"),
    [
        (["ext4 rw"], False),
        (["nfs4 rw,local_lock=none"], False),
        (["lustre rw,flock"], False),
        (["lustre rw,localflock"], True),
        (["gpfs rw"], True),
        (["beegfs rw"], True),
        (["fuse.sshfs rw"], True),
        (["autofs rw", "nfs rw,nolock"], True),
        (["autofs rw", "nfs rw"], False),
    ],
)
def test_flock_is_trusted_only_where_it_binds_every_host(tmp_path, monkeypatch, mounts, local):
    point = str(tmp_path.resolve() / "a share").replace(" ", "\\040")
    lines = ["/dev/a / ext4 rw 0 0", *(f"server {point} {mount} 0 0" for mount in mounts)]
    (tmp_path / "mounts").write_text("\n".join(lines))
    monkeypatch.setattr(lock, "_MOUNTS", str(tmp_path / "mounts"))
    monkeypatch.setattr(lock, "HEARTBEAT", 0.02)
    held = lock.acquire(str(tmp_path / "a share" / "lock"), "out")
    held.release()
    assert isinstance(held, lock.Lease) == local


def test_a_run_that_died_as_it_took_a_lease_over_does_not_block(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.01)
    store.write_bytes(path := f"memory://top/{uuid.uuid4().hex}/lock", b"{}")
    with monkeypatch.context() as patch:
        patch.setattr(lock.Lease, "_renew", lambda self: sys.exit())
        patch.setattr(store, "remove", lambda path: None)
        with pytest.raises(SystemExit):
            lock.acquire(path, "out")
    assert len(store.names(path.removesuffix("/lock"))) == 2
    lock.acquire(path, "out").release()
    assert store.names(path.removesuffix("/lock")) == ["lock"]


class Killed(BaseException):
    pass


@pytest.mark.parametrize("name", ["a.zarr", "a.npy"])
def test_a_commit_that_dies_at_any_step_loses_nothing(folder, monkeypatch, name):
    for survived in itertools.count(step=4 if folder.startswith("s3") else 1):
        path = f"{folder}/{survived}/{name}"
        save(OLD, path, provenance={"run": "old"}, tile=32)
        output = Output(path, overwrite=True).__enter__()
        checkpoint(output)
        fill(output, NEW)
        steps = itertools.count()

        def mortal(function, steps=steps, survived=survived):
            def step(*arguments):
                if ".lock" not in str(arguments[0]) and next(steps) >= survived:
                    raise Killed
                return function(*arguments)

            return step

        with monkeypatch.context() as patch:
            for function in ("write_bytes", "move", "remove", "copy"):
                patch.setattr(store, function, mortal(getattr(store, function)))
            try:
                output.commit({"run": "new"})
                break
            except Killed:
                output._unlock()

        again = Output(path, overwrite=True, resume=True)
        if again.finished:
            assert_array_equal(pixels(path), {"old": OLD, "new": NEW}[again.provenance()["run"]])
        else:
            assert name == "a.zarr"
            with pytest.raises(InputError):
                read_image(path)
        if again.provenance() == {"run": "new"}:
            again.tidy()
        else:
            with again:
                again.stage(read_image(NEW), NEW.dtype, (16, 16))
                again.commit({"run": "new"})
        assert_array_equal(pixels(path), NEW)
        assert store.names(f"{folder}/{survived}") == [name]
    assert survived >= 4


def test_inputs_and_strangers_are_never_replaced(tmp_path):
    save(OLD, ours := tmp_path / "ours.zarr")
    save(OLD, source := tmp_path / "in.fits")
    os.link(source, tmp_path / "hard.fits")
    os.symlink(source, tmp_path / "soft.fits")
    pairs = [
        (source, f"{source}[0]"),
        (tmp_path / "hard.fits", source),
        (tmp_path / "soft.fits", read_image(source)),
    ]
    for out, given in [*pairs, (ours, ours / "image"), (ours / "in.npy", ours)]:
        with pytest.raises(InputError, match="never overwritten"):
            Output(out, overwrite=True, inputs=[None, 2.0, OLD, given])
    zarr.create_array(tmp_path / "theirs.zarr", data=OLD)
    (ours / "notes.txt").write_text("mine")
    (tmp_path / "b.npy.partial").write_text("a download")
    os.mkfifo(tmp_path / "pipe.npy")
    cases = {"theirs.zarr": "did not write", "ours.zarr": "other files", "b.npy": "in the way"}
    for name, message in (
        cases | {"pipe.npy": "plain file", "in.fits/a.npy": "not a folder", "a.jpg": "format"}
    ).items():
        with pytest.raises(InputError, match=message):
            Output(tmp_path / name, overwrite=True)
    save(NEW, tmp_path / "soft.fits", overwrite=True)
    assert_array_equal(pixels(source), OLD)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("harm", ["delete", "empty", "cut", "flip"])
def test_a_damaged_output_never_reads_as_zeros(tmp_path, zarr_format, harm):
    opened = save(NEW, path := tmp_path / "a.zarr", zarr_format=zarr_format)
    chunk = path / "image" / ("c/0/0" if zarr_format == 3 else "0.0")
    data = chunk.read_bytes()
    chunk.unlink()
    if harm != "delete":
        flipped = data[:300] + bytes([data[300] ^ 1]) + data[301:]
        chunk.write_bytes({"empty": b"", "cut": data[:-9], "flip": flipped}[harm])
    for thing in (path, opened):
        with pytest.raises(InputError, match="damaged"):
            pixels(thing)
    save(OLD, path, overwrite=True)


def test_a_missing_tile_stops_the_commit(tmp_path):
    with Output(tmp_path / "a.fits") as output:
        output.stage(read_image(NEW), "f4", (16, 16)).write(np.s_[0:16, 0:12], NEW[:16])
        with pytest.raises(StorageError, match="1 tiles never reached"):
            output.commit({})
    assert not os.listdir(tmp_path)


def test_a_full_disk_leaves_the_old_output_and_the_checkpoints(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    save(OLD, path := tmp_path / "a.fits")
    with Output(path, overwrite=True) as output:
        checkpoint(output)
        fill(output, NEW)
        monkeypatch.setattr(os, "fsync", full)
        for write in (lambda: checkpoint(output), lambda: fill(output, NEW), lambda: output.commit({})):
            with pytest.raises(StorageError, match="disk is full"):
                write()
    assert store.files(f"{output.workspace}/checkpoints") == {"1/x": 4}
    assert not store.exists(f"{output.workspace}/file")
    assert_array_equal(pixels(path), OLD)


@pytest.mark.parametrize("name", ["a.npy", "a.fits", "a.tif", "a.zarr"])
def test_a_newer_format_is_refused_by_name(tmp_path, name):
    save(NEW, path := tmp_path / name)
    file = path / "zarr.json" if path.is_dir() else path
    file.write_bytes(
        file.read_bytes().replace(b'_version":1', b'_version":9').replace(b'_version": 1', b'_version": 9')
    )
    with pytest.raises(InputError, match="format version 9"):
        read_image(path)


@pytest.mark.parametrize(
    ("path", "shown"),
    [
        ("s3://key:se/cr@et@bucket/out.zarr", "s3://bucket/out.zarr"),
        ("az://box/out.fits?sig=secret", "az://box/out.fits"),
        (
            "https://token@host:8080/a@2x.png?Expires=1&Signature=a%2Fb[SCI,2]",
            "https://host:8080/a@2x.png[SCI,2]",
        ),
        ("ftp://me:p?w#d@host/a.fits", "ftp://host/a.fits"),
        ("abfs://box@account.example/a.zarr", "abfs://box@account.example/a.zarr"),
        ("/data/a@b/what?.fits", "/data/a@b/what?.fits"),
    ],
)
def test_a_logged_url_has_no_credentials(path, shown):
    assert store.redacted(path) == shown
