"""Talk to a cluster whose workers come and go, and never wait for what will not come."""

import asyncio
import concurrent.futures
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from dask.core import flatten
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from .._errors import ClusterError, warn
from .._io.limits import in_bytes
from .executor import TilesLost
from .resources import granted_memory

_POLL_SECONDS = 0.25
_ROSTER_SECONDS = 0.5  # and a second more for each hundred workers
_EMPTY_SECONDS = 30  # without any worker, before the user is told
_SILENT_SECONDS = 20  # without a heartbeat, before a run that has been told to stop gives up on a worker
_PAUSED_SECONDS = 120  # within one wait, before a worker that is out of memory counts as stuck


class Link:
    """A client, and what it last heard of the workers.

    Waiting ends with `TilesLost` when what is waited for is gone, or when `told_to_stop()` holds and the
    workers cannot answer. It ends with `ClusterError` when the cluster is of no more use.
    """

    def __init__(self, client: Client, told_to_stop: Callable[[], Any] = lambda: False) -> None:
        self.client = client
        self.told_to_stop = told_to_stop
        self._heard_at = -math.inf
        self._about: dict[str, dict[str, Any]] = {}
        self._symptoms: dict[tuple[str, Any], float] = {}  # since when each has lasted
        self._seats: tuple[str, ...] = ()

    def present(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker that takes tasks. There may be none."""
        if time.monotonic() - self._heard_at > _ROSTER_SECONDS + len(self._about) / 100:
            answer = self._answer(lambda: self.client.scheduler.identity(n_workers=-1), self._check_scheduler)
            self._about = {a: w for a, w in answer["workers"].items() if w["status"] in ("running", "paused")}
            now = self._heard_at = time.monotonic()
            symptoms = [(a, sign) for a, w in self._about.items() for sign in (w["status"], w["last_seen"])]
            self._symptoms = {symptom: self._symptoms.get(symptom, now) for symptom in symptoms}
        return self._about

    def seats(self) -> tuple[str, ...]:
        """The workers, once there is one, in an order that changes as little as it can.

        Those of one host start as neighbours, so that most edges stay on it.
        """
        if not self.present():
            self._wait_for_a_worker()
        if set(self._seats) != self._about.keys():
            new = sorted(self._about.keys() - set(self._seats), reverse=True)
            kept = [seat if seat in self._about else new.pop() if new else "" for seat in self._seats]
            self._seats = (*filter(None, kept), *reversed(new))
        return self._seats

    def size(self) -> tuple[int, int]:
        """The least memory and the most threads among the `seats`."""
        workers = self._about.values()
        return min(w["memory_limit"] or granted_memory() for w in workers), max(
            w["nthreads"] for w in workers
        )

    def _wait_for_a_worker(self) -> None:
        self.check_client()
        demand = self.client.submit(int, pure=False)  # work that waits makes an elastic cluster grow
        patience = time.monotonic() + _EMPTY_SECONDS
        while not self.present():
            if self.told_to_stop():
                raise TilesLost("No worker is left.")
            if time.monotonic() > patience:
                patience = math.inf
                warn(f"The scheduler {self.client.scheduler.address} has no worker. Waiting for one.")
            time.sleep(_POLL_SECONDS / 5)
        demand.release()

    def gather(self, futures: list[Any], needing: Sequence[Future] = ()) -> Any:
        """The values of futures, which cannot be made if any of those that they are `needing` is lost."""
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
        """Send a value to its home, or to any worker if that one has no room for it."""
        while True:
            self.seats()
            running = [address for address, worker in self._about.items() if worker["status"] == "running"]
            if running:
                to = [home if home in running else running[0]]
                send = partial(self.client.scatter, [value], to, hash=False, timeout=1, asynchronous=True)
                try:
                    return self._wait(send)[0]
                except (OSError, KeyError):  # it has just paused or left
                    self._heard_at = -math.inf
            self._check_workers(-math.inf)
            time.sleep(_POLL_SECONDS)

    def run(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """What a function returns on each worker that answers."""
        asked = list(self.seats())

        def check(began: float) -> None:
            self._check_workers(began)
            if not self._about.keys() >= set(asked):  # Dask would go on trying to reach it
                raise TilesLost("A worker left.")

        call = partial(
            self.client.run, function, *arguments, workers=asked, on_error="ignore", asynchronous=True
        )
        answers: dict[str, Any] = self._answer(call, check)
        return answers

    def _wait(self, call: Callable[[], Awaitable[Any]], needing: Sequence[Future] = ()) -> Any:
        def check(began: float) -> None:
            self._check_workers(began)
            if any(future.status in ("lost", "cancelled") for future in needing):
                raise TilesLost("A worker left with its tiles.")

        return self._answer(call, check)

    def _answer(self, call: Callable[[], Awaitable[Any]], check: Callable[[float], None]) -> Any:
        """What `call` gives on the client's loop. Meanwhile `check`, told when that began, may raise."""

        async def ask() -> Any:
            return await call()

        self.check_client()
        loop: Any = self.client.loop
        began = time.monotonic()
        answer = asyncio.run_coroutine_threadsafe(ask(), loop.asyncio_loop)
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
        if self.client.status != "running":
            raise ClusterError(
                "The connection to the scheduler was lost. Start the cluster again, and run with --resume to "
                "go on from the last checkpoint."
            )

    def _check_scheduler(self, began: float) -> None:
        if time.monotonic() - began > _SILENT_SECONDS and self.told_to_stop():
            raise TilesLost("The scheduler does not answer.")

    def _check_workers(self, began: float) -> None:
        workers, now = self.present(), time.monotonic()
        if not workers:
            self._wait_for_a_worker()
        for address, worker in self._about.items():
            paused = now - max(self._symptoms.get((address, "paused"), now), began)
            silent = now - self._symptoms[address, worker["last_seen"]]
            if max(paused, silent) > _SILENT_SECONDS and self.told_to_stop():
                raise TilesLost(f"The worker {address} does not answer.")
            if paused > _PAUSED_SECONDS:
                raise ClusterError(
                    f"The worker {address} has been out of memory for {paused:.0f} s, with a limit of "
                    f"{in_bytes(worker['memory_limit'])}. Give the workers more memory, or free the disk that "
                    f"holds {worker['local_directory']}, and run again with --resume."
                )
