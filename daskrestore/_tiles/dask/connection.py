"""Talk to a cluster whose workers come and go, and never wait for what will not come."""

import asyncio
import concurrent.futures
import logging
import math
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from dask.core import flatten
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from ..._base.errors import ClusterError, InputError, StoreUnavailable, warn
from ..._base.progress import in_words
from ..._io.limits import in_bytes
from ..._io.write.proof import Fault, Proof
from ..executor import TilesLost
from . import admission

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
_ROSTER_SECONDS = 0.5  # between requests for the list of workers, and a second more for each hundred
_SILENT_SECONDS = 8  # without an answer or a heartbeat, before a run that has been told to stop gives up
_QUIET_SECONDS = 30  # of such silence, or without any worker, before the user is told
_DEAD_SECONDS = 360  # of such silence, before any run gives up; Dask drops a silent worker after 300
_PAUSED_SECONDS = 120  # within one wait, before a worker that is out of memory counts as stuck
_EMPTY_SECONDS = 3600  # without any worker, before the run gives up
_QUEUED_SECONDS = 86400  # the same where this process manages the cluster, whose workers may be in a queue
_MOST_NAMED = 4  # workers in one line of the log
_RESUME = "and run with --resume to go on from the last checkpoint"


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """A `gather` that is given up leaves tasks that end in Dask's own `AllExit`, each logged with a traceback."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")


logging.getLogger("asyncio").addFilter(_is_worth_logging)


class ClusterConnection:
    """A client, what it last heard of the workers, and which of them have passed the run's `proof`.

    Waiting ends with `TilesLost` when what is waited for is gone, or when `told_to_stop()` holds and the
    workers cannot answer. It ends with `ClusterError` when the cluster is of no more use.
    """

    def __init__(self, client: Client, told_to_stop: Callable[[], Any] = lambda: False) -> None:
        self.client, self.told_to_stop = client, told_to_stop
        self.name, self.proof = uuid.uuid4().hex, Proof()
        self.facts: dict[str, dict[str, Any]] = {}  # of the workers that have been admitted
        self._refused: dict[str, str] = {}  # why each of the others was not
        self._heard_at = self._told_at = -math.inf
        self._about: dict[str, dict[str, Any]] = {}
        self._since: dict[tuple[str, Any], float] = {}  # when each status and heartbeat was first seen
        self._said: set[Any] = set()  # the silences that the log has had
        self._workers: tuple[str, ...] = ()
        self._mute = False  # whether the scheduler has been given up on

    def require(self, proof: Proof) -> None:
        """From now on, only workers that pass this proof get work."""
        self.proof, self.facts = proof, {}

    @property
    def is_choosy(self) -> bool:
        """Whether some worker was refused, so that Dask must not be left to choose where a task runs."""
        return bool(self._refused)

    def present(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker that takes tasks. There may be none."""
        if time.monotonic() - self._heard_at > _ROSTER_SECONDS + len(self._about) / 100:
            answer = self._answer(lambda: self.client.scheduler.identity(n_workers=-1), self._check_scheduler)
            about = {a: w for a, w in answer["workers"].items() if w["status"] in ("running", "paused")}
            if lost := self._about.keys() - about.keys():
                _log.info("Lost %s; %d left", self._listed(sorted(lost)), len(about))
            self._about, self._heard_at = about, (now := time.monotonic())
            signs = [(a, sign) for a, w in about.items() for sign in (w["status"], w["last_seen"])]
            self._since = {sign: self._since.get(sign, now) for sign in signs}
        return self._about

    def _listed(self, addresses: Sequence[str]) -> str:
        hosts = [self.facts.get(address, {}).get("host") for address in addresses[:_MOST_NAMED]]
        names = [f"{a} on {host}" if host else a for a, host in zip(addresses, hosts, strict=False)]
        more = f" and {len(addresses) - len(names)} more" if len(addresses) > len(names) else ""
        return f"the worker{'s' if len(addresses) > 1 else ''} {', '.join(names)}{more}"

    def workers(self) -> tuple[str, ...]:
        """The admitted workers' addresses, waiting until there is one. A new worker takes a lost one's place.

        They start sorted, so that neighbouring packs share a host, and most halos never leave it.
        """
        usable = self._admitted()
        if set(self._workers) != usable:
            new = sorted(usable - set(self._workers), reverse=True)
            if new:
                _log.info("Using %s; %d in all", self._listed(new[::-1]), len(usable))
            kept = [worker if worker in usable else new.pop() if new else "" for worker in self._workers]
            self._workers = (*filter(None, kept), *reversed(new))
        return self._workers

    def _admitted(self) -> set[str]:
        began = time.monotonic()
        while True:
            if not self.present():
                self._wait_for_a_worker()
            if unknown := sorted(self._about.keys() - self.facts.keys() - self._refused.keys()):
                self._examine(unknown, began)
            elif usable := self._about.keys() & self.facts.keys():
                return usable
            else:
                why = self._refused[min(self._about)]
                if self.facts:
                    raise ClusterError(f"No worker that is left is of use. {why} Start others, {_RESUME}.")
                raise InputError(
                    f"No worker is of use. {why} Give every worker the same software as this process, and the same "
                    "inputs and output, on a file system that they share or at a URL such as s3://bucket/result.zarr."
                )

    def _examine(self, addresses: list[str], began: float) -> None:
        """Admit or refuse each of these workers, unless it is to be asked again."""
        try:
            answers = self._run(addresses, admission.describe, admission.SOFTWARE, pickle.dumps(self.proof))
        except TilesLost:
            if self.told_to_stop():
                raise
            return
        refusals, wants_digests = {}, False
        for address, answer in answers.items():
            if isinstance(answer, OSError) and time.monotonic() - began < _QUIET_SECONDS:  # it may be leaving
                if self.told_to_stop():
                    raise TilesLost(f"The worker {address} does not answer.")
                self._heard_at = -math.inf
                time.sleep(_POLL_SECONDS / len(answers))
            elif isinstance(answer, BaseException):
                refusals[address] = f"it cannot run {admission.SOFTWARE} ({answer!r})"
            elif "away" in answer:
                raise StoreUnavailable(f"On the worker {address}: {answer['away']}")
            elif not answer["fault"]:
                self.facts[address] = answer
            elif Fault(*answer["fault"]).may_be_a_copy:
                wants_digests = True
            else:
                refusals[address] = Fault(*answer["fault"]).text
        if wants_digests:
            _log.info("Some workers have their own copy of an input. Comparing its bytes")
            self.proof = self.proof.with_digests()
        for address, why in refusals.items():
            host = answers[address].get("host") if isinstance(answers[address], dict) else None
            self._refused[address] = (
                f"The worker {address}{f' on {host}' if host else ''} gets no work: {why}."
            )
        if refusals and self._about.keys() - self._refused.keys():
            more = f" Nor do {len(refusals) - 1} more." if len(refusals) > 1 else ""
            warn(self._refused[min(refusals)] + more)

    def size(self) -> tuple[int, int]:
        """The least memory and the most threads among the `workers`.

        Workers that are bound to cores each claim their whole node, so a node's memory is shared out again.
        """
        found = [self.facts[address] for address in self._workers]
        claimed = Counter[str]()
        for worker in found:
            claimed[worker["host"]] += worker["memory"]
        memory = min(w["memory"] * min(w["host memory"] / claimed[w["host"]], 1) for w in found)
        return int(memory), max(worker["threads"] for worker in found)

    def _wait_for_a_worker(self) -> None:
        self.check_client()
        demand = self.client.submit(int, pure=False)  # work that waits makes an elastic cluster grow
        began, warned, scheduler = time.monotonic(), False, self.client.scheduler.address
        _log.info("Waiting for a worker")
        while not self.present():
            if self.told_to_stop():
                raise TilesLost("No worker is left.")
            waited = time.monotonic() - began
            if waited > (_EMPTY_SECONDS if self.client.cluster is None else _QUEUED_SECONDS):
                raise ClusterError(
                    f"The scheduler {scheduler} has had no worker for {in_words(waited)}. Start some, {_RESUME}."
                )
            if waited > _QUIET_SECONDS and not warned:
                warned = True
                warn(f"The scheduler {scheduler} has no worker. Waiting for one.")
            time.sleep(_POLL_SECONDS / 5)
        demand.release()

    def gather(self, futures: list[Any], needing: Sequence[Future] = ()) -> Any:
        """The values of futures. Raises `TilesLost` if any of their inputs, `needing`, is lost meanwhile."""
        try:
            return self._wait(partial(self.client.gather, futures, asynchronous=True), needing)
        except BaseException:
            # The client keeps a failed future's error, and through its traceback every tile of the run.
            for future in flatten(futures):
                future.release()
            raise

    def settle(self, futures: Sequence[Future]) -> None:
        """Wait until futures are done, and leave their values where they are."""

        async def all_done() -> None:
            for future in futures:
                while not future.done():
                    await asyncio.sleep(0.01)

        self._wait(all_done, futures)
        self.gather([future for future in futures if future.status != "finished"])  # raises their errors

    def scatter(self, value: Any, home: str | None = None) -> Future:
        """Send a value to the worker `home`, or to any other if that one is paused or gone."""
        while True:
            running = [address for address in self.workers() if self._about[address]["status"] == "running"]
            if running:
                to = [home if home in running else running[0]]
                send = partial(self.client.scatter, [value], to, hash=False, timeout=1, asynchronous=True)
                try:
                    return self._wait(send)[0]
                except (OSError, KeyError):  # it has just paused or left
                    self._heard_at = -math.inf
            self.check(-math.inf)
            time.sleep(_POLL_SECONDS)

    def run(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """What a function returns, or raises, on each of the `workers`."""
        return self._run(list(self.workers()), function, *arguments)

    def _run(self, asked: list[str], function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        def check(began: float) -> None:
            self.check(began)
            if not self._about.keys() >= set(asked):  # Dask would go on trying to reach it
                raise TilesLost("A worker left.")

        call = partial(
            self.client.run, function, *arguments, workers=asked, on_error="return", asynchronous=True
        )
        return self._answer(call, check)

    def tell(self, function: Callable[..., Any], *arguments: Any, wait: float = 0) -> None:
        """Have the workers call a function if they can. It waits for them for so many seconds at most."""
        if self.client.status == "running" and not self._mute and self._workers:
            asked = [address for address in self._workers if address in self._about]
            call = partial(
                self.client.run, function, *arguments, workers=asked, on_error="ignore", asynchronous=True
            )
            concurrent.futures.wait([self._asked(call)], wait)

    def _wait(self, call: Callable[[], Awaitable[Any]], needing: Sequence[Future] = ()) -> Any:
        homes = set(self._workers)

        def check(began: float) -> None:
            self.check(began)
            if any(future.status in ("lost", "cancelled") for future in needing):
                raise TilesLost("A worker left with its tiles.")
            if self.is_choosy and not self._about.keys() >= homes:
                raise TilesLost("A worker left, and no other may run its tasks.")

        return self._answer(call, check)

    def _asked(self, call: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
        async def ask() -> Any:
            return await call()

        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(ask(), loop.asyncio_loop)

    def _answer(self, call: Callable[[], Awaitable[Any]], check: Callable[[float], None]) -> Any:
        """Await `call` on the client's loop, polling `check(start time)`, which raises to end the wait."""
        self.check_client()
        began, answer = time.monotonic(), self._asked(call)
        try:
            while not concurrent.futures.wait([answer], _POLL_SECONDS).done:
                self.check_client()
                check(began)
            return answer.result()
        except (concurrent.futures.CancelledError, CommClosedError, KilledWorker, TilesLost) as error:
            self._heard_at = -math.inf
            raise TilesLost(str(error)) from None
        except OSError:
            self.check_client()
            raise
        finally:
            answer.cancel()

    def check_client(self) -> None:
        if self.client.status != "running" or self._mute:
            raise ClusterError(
                f"The connection to the scheduler was lost. Start the cluster again, {_RESUME}."
            )

    def _check_scheduler(self, began: float) -> None:
        try:
            self._check_silence(f"The scheduler {self.client.scheduler.address}", began)
        except (TilesLost, ClusterError):
            self._mute = True
            raise

    def _check_silence(self, who: str, since: float) -> None:
        silent = time.monotonic() - since - len(self._about) / 100  # heartbeats are rarer on a large cluster
        if silent > _SILENT_SECONDS and self.told_to_stop():
            _log.info("%s does not answer, so the last checkpoint stands", who)
            raise TilesLost(f"{who} does not answer.")
        if silent > _DEAD_SECONDS:
            raise ClusterError(f"{who} has not answered for {in_words(silent)}. Start it again, {_RESUME}.")
        if silent > _QUIET_SECONDS and (who, since) not in self._said:
            self._said.add((who, since))
            _log.info("%s has not answered for %s", who, in_words(silent))

    def check(self, began: float) -> None:
        """Raise if a wait for the workers, which `began` at some time, is not to go on."""
        if not self.present():
            self._wait_for_a_worker()
        now = time.monotonic()
        if self.told_to_stop() and now - self._told_at > _SILENT_SECONDS:
            self._told_at = now
            self.tell(admission.cancel, self.name)  # so that their tasks stop waiting for a store
        for address, worker in self._about.items():
            if address in self._refused:
                continue
            self._check_silence(f"The worker {address}", self._since[address, worker["last_seen"]])
            paused = now - max(self._since.get((address, "paused"), now), began)
            if paused > _SILENT_SECONDS and self.told_to_stop():
                raise TilesLost(f"The worker {address} is out of memory.")
            if paused > _PAUSED_SECONDS:
                raise ClusterError(
                    f"The worker {address} has been out of memory for {paused:.0f} s, with a limit of "
                    f"{in_bytes(worker['memory_limit'])}. Give the workers more memory, or free the disk that "
                    f"holds {worker['local_directory']}, and run again with --resume."
                )
