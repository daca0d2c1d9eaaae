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
from contextlib import suppress

_REMOVALS = 100


def _follow_parent(folder: str, lines: "queue.Queue[bytes]") -> None:
    with open(0, "rb", buffering=0) as parent:
        for line in parent:
            lines.put(line)
    gone = f"{folder}.{os.getpid()}.gone"
    for _ in range(_REMOVALS):  # a write under way may land at any moment
        with suppress(OSError):  # first out of the way of threads that are still writing
            os.rename(folder, gone)
        shutil.rmtree(gone, ignore_errors=True)
        if not (os.path.exists(folder) or os.path.exists(gone)):
            break
    os._exit(0)


def main(folder: str, threads: int, memory: int) -> None:
    # A batch system signals every process of a job, but the workers must live to write the checkpoint.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    lines: queue.Queue[bytes] = queue.Queue()
    threading.Thread(target=_follow_parent, args=(folder, lines), daemon=True).start()
    sys.path[:] = json.loads(lines.get())

    import asyncio
    import gc
    import logging

    import dask
    from distributed import Worker

    import daskrestore._engine.cluster  # noqa: F401  (while the parent starts the scheduler)
    from daskrestore._engine.planner import shelf_bytes
    from daskrestore._engine.shelf import Shelf

    address, settings = json.loads(lines.get())
    dask.config.set(settings)
    logging.disable(logging.CRITICAL)  # a task's error is raised in the parent
    gc.freeze()

    async def serve() -> None:
        async with Worker(
            address,
            nthreads=threads,
            memory_limit=memory,
            local_directory=folder,
            data=lambda worker_local_directory: Shelf(*shelf_bytes(memory), worker_local_directory),
            host="127.0.0.1",
            dashboard=False,
            dashboard_address="127.0.0.1:0",
        ) as worker:
            await worker.finished()

    try:
        asyncio.run(serve())
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)  # without waiting for tasks under way; the parent starts another worker


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
