"""Requests to the store behind an fsspec URL. All of them pass through `request`."""

import contextvars
import re
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, cast

from ..._base.context import holding
from ..._base.errors import InputError
from ..._base.urls import is_web, split_query
from . import retry

T = TypeVar("T")
R = TypeVar("R")

_MOST_AT_ONCE = 16
_MUTE_SECONDS = 60  # a request fails once no byte has come for so long
SESSIONS = ("ftp://", "sftp://", "ssh://")  # each connection serves one request at a time
_REMEMBERED_SECONDS = 5
_DATES = ("Last-Modified", "modify")  # of a web server, and of FTP

_answers = contextvars.ContextVar[dict[Any, tuple[float, Any]]]("answers")


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path on it. Listings are never cached: others write too."""
    import fsspec

    try:
        return fsspec.core.url_to_fs(url, **_options(url))
    except ImportError as error:
        remedy = "Install daskrestore[cloud]." if url.startswith("s3") else ""
        raise InputError(f"A package is missing for {url}: {error}. {remedy}".strip()) from None
    except ValueError as error:
        raise InputError(f"Cannot use the URL {url}: {error}.") from None


def _options(url: str) -> dict[str, Any]:
    if is_web(url):
        import aiohttp
        import fsspec

        # A signature covers the link as it is spelled, so that must not be quoted anew.
        signed = bool(split_query(url)[1]) and re.fullmatch("[!-~]+", url) is not None
        client: dict[str, Any] = {
            "timeout": aiohttp.ClientTimeout(connect=_MUTE_SECONDS, sock_read=_MUTE_SECONDS)
        }
        client["trust_env"] = True  # for http_proxy and the like
        configured = fsspec.config.conf.get("https", {}).get("client_kwargs", {})
        return {"encoded": signed, "client_kwargs": client | configured}
    if url.startswith(("sftp://", "ssh://")):  # SFTP caches no listing, and hands paramiko every option
        return {"timeout": _MUTE_SECONDS}
    return {"use_listings_cache": False}


def request(url: str, action: Callable[[Any, str], T]) -> T:
    """`action(file system, path)`, tried again while the store is slow or away."""

    def attempt() -> T:
        fs, name = filesystem(url)
        if fs.async_impl:
            return retry.abandonable(url, partial(action, fs, name))
        try:
            return action(fs, name)
        except Exception as error:
            if retry.may_pass(error):
                fs.clear_instance_cache()  # so that the next attempt connects anew
            raise

    return retry.patiently(url, attempt)


@contextmanager
def remembering() -> Iterator[None]:
    """A context in which an `enquiry` is not repeated for some seconds, unless this thread writes meanwhile.

    It suits a short task, which asks the same few things of a store over and over and waits for no one.
    """
    with holding(_answers, {}):
        yield


def forget() -> None:
    _answers.get({}).clear()


def enquiry(url: str, question: Callable[[Any, str], T]) -> T:
    """A `request` about what is at a URL. See `remembering`."""
    answers, now = _answers.get({}), time.monotonic()
    asked_at, answer = answers.get((url, question), (None, None))
    if asked_at is None or now - asked_at > _REMEMBERED_SECONDS:
        try:
            answer = request(url, question)
        except FileNotFoundError as absence:
            answer = absence
        answers[url, question] = now, answer
    if isinstance(answer, FileNotFoundError):
        raise answer
    return cast(T, answer)


def info(url: str) -> dict[str, Any]:
    """What a store says of a file or folder. Unlike `fs.exists`, this does not take a refusal for an absence."""
    return enquiry(url, _info)


def _info(fs: Any, name: str) -> dict[str, Any]:
    return dict(fs.info(name))


def version(about: dict[str, Any]) -> list[Any]:
    """The part of a file's `info` that changes when it is rewritten."""
    facts = [about.get(key) for key in ("size", "ETag", "etag", "mtime")]
    return facts if any(facts[1:]) else [*facts, *filter(None, map(about.get, _DATES))]


def at_once(url: str, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, as many at a time as the store of a URL takes."""
    items = list(items)
    if len(items) < 2 or url.startswith(SESSIONS):
        return list(map(function, items))
    pool = ThreadPoolExecutor(_MOST_AT_ONCE)
    try:
        answers = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [answer.result() for answer in answers]
    finally:
        pool.shutdown(cancel_futures=True)
