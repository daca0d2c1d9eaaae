"""A worker process of a local cluster, run as a script. It lives until its standard input is closed.

That happens however its parent ends, so even `kill -9` leaves no process and no spill folder behind.
"""

import json
import os
import queue
import shutil
import signal
import sys
import threading
import traceback

_GRACE_SECONDS = 1.0  # for a failed worker to learn that the cause was its parent's end


def _follow_parent(folder: str, lines: "queue.Queue[bytes]") -> None:
    with open(0, "rb", buffering=0) as parent:
        for line in parent:
            lines.put(line)
    # This ends every other thread, so none can add a file to the folder, or exit while it is being removed.
    os.execv(sys.executable, [sys.executable, "-P", __file__, folder])


def _work(folder: str, threads: int, memory: int, cache_slots: int, lines: "queue.Queue[bytes]") -> None:
    sys.path[:] = json.loads(lines.get())

    import asyncio
    import gc
    import logging

    import dask
    from distributed import Worker

    import daskrestore._tiles.dask.executor  # noqa: F401  (while the parent starts the scheduler)
    from daskrestore._io.remote import block_cache
    from daskrestore._tiles.dask.budget import spill_thresholds
    from daskrestore._tiles.dask.spill import SpillStore

    address, settings = json.loads(lines.get())
    dask.config.set(settings)
    logging.disable(logging.CRITICAL)  # a task's error is raised in the parent
    block_cache.share(os.path.join(folder, "fetched"), cache_slots)
    gc.freeze()

    async def serve() -> None:
        async with Worker(
            address,
            nthreads=threads,
            memory_limit=memory,
            local_directory=folder,
            data=lambda worker_local_directory: SpillStore(*spill_thresholds(memory), worker_local_directory),
            host="127.0.0.1",
            dashboard=False,
            dashboard_address="127.0.0.1:0",
        ) as worker:
            await worker.finished()

    asyncio.run(serve())


def main(folder: str, *sizes: str) -> None:
    """Work with so many threads, bytes and cache slots. With no sizes, remove the folder."""
    # A batch system signals every process of a job, but the workers must live to write the checkpoint.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    if not sizes:
        shutil.rmtree(folder, ignore_errors=True)
        return
    threads, memory, cache_slots = map(int, sizes)
    lines: queue.Queue[bytes] = queue.Queue()
    follower = threading.Thread(target=_follow_parent, args=(folder, lines), daemon=True)
    follower.start()
    try:
        _work(folder, threads, memory, cache_slots, lines)
    except Exception:
        traceback.print_exc()
    finally:
        follower.join(_GRACE_SECONDS)
        os._exit(1)  # without waiting for tasks under way; the parent starts another worker


if __name__ == "__main__":
    main(*sys.argv[1:])
