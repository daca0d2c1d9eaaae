"""The Slurm recipes, on a real Slurm of one node."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

from tests.conftest import require

from .services import (
    RECIPES,
    assert_private_and_limited,
    ended,
    environment,
    finished,
    free_port,
    outcomes,
    started,
    under_way,
    until,
    with_keys,
)

pytestmark = pytest.mark.service

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
MessageTimeout=60
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def __init__(self, env):
        self.env = env

    def __call__(self, *command, **keywords):
        return finished(*command, env=self.env, **keywords).strip()

    def state(self, job):
        return self("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")

    def queue(self):
        return self("squeue", "--noheader", "--format=%i").split()

    def processes(self, job):
        lines = self("scontrol", "listpids", job).splitlines()[1:]
        return [psutil.Process(pid) for line in lines if psutil.pid_exists(pid := int(line.split()[0]))]


@pytest.fixture(scope="module")
def slurm():
    path = environment()["PATH"]
    require(
        all(shutil.which(name, path=path) for name in ("munged", "slurmctld", "slurmd", "sbatch")), "Slurm"
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # a socket's path must be short
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        names = {"host": socket.gethostname().partition(".")[0], "user": getpass.getuser()}
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(folder=folder, ports=(free_port(), free_port()), **names)
        )
        slurm = Slurm(environment(SLURM_CONF=str(folder / "slurm.conf")))
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(started("munged", "-F", "--force", f"--socket={folder}/munge.socket", *files))
        until((folder / "munge.socket").exists, "munge")
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(started(daemon, "-D", env=slurm.env))
        until(lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle", "the node", 0.3)
        yield slurm
        for job in slurm.queue():
            slurm("scancel", "--full", "--signal=KILL", job)
        until(lambda: not slurm.queue(), "the queue to empty", 0.3)


def submit(slurm, folder, *command):
    return slurm("sbatch", "--parsable", "--cpus-per-task=1", RECIPES / "slurm.sbatch", *command, cwd=folder)


def end_of(slurm, job, log):
    until(lambda: job not in slurm.queue(), "the job to end", 0.3)
    print(log.read_text(), file=sys.stderr)
    return slurm.state(job)


def test_the_batch_script_outlasts_its_time_limit(slurm, problem, tmp_path):
    out = tmp_path / "the result.zarr"
    job = submit(slurm, tmp_path, *problem.command(out))
    log = tmp_path / f"slurm-{job}.out"
    under_way(out)
    # Slurm looks at time limits twice a minute. The driver is held still until then, so that it cannot finish.
    processes = slurm.processes(job)
    (driver,) = (each for each in processes if "--scheduler" in each.cmdline())
    driver.suspend()
    try:
        assert_private_and_limited(processes)
        slurm("scontrol", "update", f"JobId={job}", "TimeLimit=5")
        until(lambda: "time limit is near" in log.read_text(), "Slurm's warning")
        slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    finally:
        driver.resume()

    assert end_of(slurm, job, log) == "COMPLETED"
    assert "Restarts=1" in slurm("scontrol", "show", "job", job)
    stopped, done = outcomes(log.read_text())
    assert (stopped["stop"], done["plan"]["executor"], done["plan"]["workers"]) == (
        "INTERRUPTED",
        "cluster",
        2,
    )
    problem.check(out, stopped)
    assert {path.name for path in tmp_path.iterdir()} == {out.name, log.name}


def test_the_batch_script_starts_with_tls_and_does_not_requeue_bad_input(slurm, tmp_path):
    job = submit(Slurm(with_keys(tmp_path / "keys") | slurm.env), tmp_path, "run", "absent.toml", "--resume")
    assert end_of(slurm, job, log := tmp_path / f"slurm-{job}.out") == "FAILED"
    assert "does not exist" in log.read_text()
    assert {"Restarts=0", "ExitCode=2:0"} <= set(slurm("scontrol", "show", "job", job).split())


def test_jobqueue_replaces_a_job_that_is_taken_away(slurm, problem, tmp_path):
    require(find_spec("dask_jobqueue"), "dask-jobqueue")
    out = tmp_path / "result.zarr"
    command = [sys.executable, RECIPES / "jobqueue.py", "--interface=lo", "--jobs=1", *problem.command(out)]
    env = with_keys(tmp_path / "keys") | slurm.env | {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1s"}
    with started(*command, env=env, cwd=tmp_path, stdout=subprocess.PIPE) as driver:
        under_way(out, driver)
        (job,) = slurm.queue()
        assert_private_and_limited(slurm.processes(job))
        assert {each.laddr.ip for each in driver.net_connections()} == {"127.0.0.1"}
        slurm("scancel", "--full", job)
        (done,) = outcomes(ended(driver))
    assert done["plan"]["executor"] == "cluster"
    assert ["tls://" in log.read_text() for log in tmp_path.glob("daskrestore-logs/*.err")] == [True, True]
    problem.check(out)
    until(lambda: not slurm.queue(), "the workers' jobs to end", 0.3)
