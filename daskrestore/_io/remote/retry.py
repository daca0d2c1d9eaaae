"""Outlast a store that is slow or away, and tell that from a refusal and from damage.

The loop is not tenacity's, since patience depends on the store's past and can end in the middle of a pause.
The callbacks that tell tenacity so are longer than the loop.
"""

import errno
import logging
import random
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import TypeVar

from ..._base.cancellation import told_to_stop
from ..._base.errors import InputError, StorageError, StoreUnavailable
from ..._base.urls import is_url, redacted, without_secrets

T = TypeVar("T")

PATIENCE = 120.0
"""Seconds for which a store that fails is tried again."""
BRIEF_PATIENCE = 4.0
"""The same once the run is told to stop, and for a store that has never answered or was given up on."""

_FIRST_PAUSE, _LONGEST_PAUSE, _POLL_SECONDS = 0.1, 10.0, 0.1
_STOPPED_REQUEST_SECONDS = 15.0  # a stopping run waits so long for a reply: it may be its checkpoint
_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
_PASSING_ERRNOS = (errno.ETIMEDOUT, errno.ESTALE, errno.ENOTCONN, errno.EHOSTDOWN, errno.EHOSTUNREACH)
# The passing errors of aiohttp, botocore, ftplib and paramiko go by name, since those need not be installed.
_PASSING_KINDS = {
    *("ClientConnectionError", "ClientPayloadError", "ConnectionError", "HTTPClientError"),
    *("IncompleteReadError", "error_temp", "NoValidConnectionsError"),
}

_log = logging.getLogger(__name__)
_answering: dict[str, bool] = {}  # by store: True once it has answered, and False once it is given up on


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def http_status(error: BaseException) -> int | None:
    """The status of the reply that led to an error, wherever the store's library keeps it."""
    for cause in _causes(error):
        reply = getattr(cause, "response", None)
        boto = reply.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(reply, dict) else None
        for status in (boto, *map(vars(cause).get, ("status", "status_code", "code"))):
            if isinstance(status, int) and 400 <= status < 600:
                return status
    return None


def may_pass(error: BaseException) -> bool:
    """Whether an error says that a store is busy or out of reach, rather than that a request is wrong."""
    causes = list(_causes(error))
    if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in causes):
        return False
    return http_status(error) in _BUSY_STATUSES or any(
        isinstance(cause, TimeoutError | socket.gaierror)
        or getattr(cause, "errno", None) in _PASSING_ERRNOS
        or not _PASSING_KINDS.isdisjoint(kind.__name__ for kind in type(cause).__mro__)
        for cause in causes
    )


def unavailable(path: str, error: BaseException) -> StoreUnavailable:
    return StoreUnavailable(
        f"The store of {path} is slow or away: {_cause(error)}. Check the address, and run "
        "again with --resume once it answers."
    )


def _cause(error: BaseException) -> str:
    status, (*_, root) = http_status(error), _causes(error)
    return f"it answers {status}" if status else str(root).rstrip(".") or type(root).__name__


def patiently(path: str, request: Callable[[], T]) -> T:
    """The answer to a request that bears repeating. Raises `StoreUnavailable` when patience runs out."""
    name = "/".join(redacted(path).split("/")[:3]) if is_url(path) else ""
    since, pause = None, _FIRST_PAUSE
    while True:
        try:
            answer = request()
            _answering[name] = True
            return answer
        except (InputError, StorageError, MemoryError):
            raise
        except Exception as error:
            if not may_pass(error):
                if not name:
                    raise
                _answering[name] = True
                raise _plain(path, error) from None
            if http_status(error) or not name:
                _answering.setdefault(name, True)
            if since is None:
                since = time.monotonic()
                _log.info("The store of %s fails (%s). Trying again", redacted(path), _cause(error))
            elif not _is_patient(name, since):
                _answering[name] = False
                raise unavailable(path, error) from None
        until = time.monotonic() + random.uniform(pause / 2, pause)  # jitter spreads the workers out
        while time.monotonic() < until and _is_patient(name, since):
            time.sleep(_POLL_SECONDS / 2)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _is_patient(name: str, since: float) -> bool:
    patience = PATIENCE if _answering.get(name) and not told_to_stop() else min(BRIEF_PATIENCE, PATIENCE)
    return time.monotonic() - since < patience


def _plain(path: str, error: Exception) -> OSError:
    """A store's refusal as a built-in error, which pickles and has no secret in its text or its traceback."""
    if (status := http_status(error)) in (401, 403):
        return PermissionError(
            f"Access is denied ({status}). Check the credentials, or whether a link has expired"
        )
    if isinstance(error, FileNotFoundError) and status in (None, 404, 410):
        return FileNotFoundError(errno.ENOENT, "No such file", redacted(path))
    kinds = (FileExistsError, PermissionError, NotADirectoryError, IsADirectoryError)
    kind = next((kind for kind in kinds if isinstance(error, kind)), OSError)
    text = str(error).rstrip(".") if status is None or isinstance(error, OSError) else _cause(error)
    plain = kind(without_secrets(text) or type(error).__name__)
    plain.errno = getattr(error, "errno", None)
    return plain


def abandonable(path: str, request: Callable[[], T]) -> T:
    """Make a request on another thread, so that a run that is told to stop need not wait for a mute store."""
    answer: Future[T] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=ask, name="daskrestore-request", daemon=True).start()
    stopped_at = None
    while not wait([answer], _POLL_SECONDS).done:
        stopped_at = stopped_at or (time.monotonic() if told_to_stop() else None)
        if stopped_at and time.monotonic() - stopped_at > _STOPPED_REQUEST_SECONDS:
            raise unavailable(path, TimeoutError("it does not answer"))
    return answer.result()
