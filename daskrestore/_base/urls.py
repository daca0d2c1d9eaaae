"""Tell URLs from paths, and keep their secrets out of all that is printed or stored."""

import re
from collections.abc import Mapping
from typing import Any

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::.*://)")
# A password may hold slashes, but host:port/ is not one. On the web a lone user name is often a token.
_LOGIN = re.compile(r"(?s)(?<=://)[^/:\[]*:(?!\d*/)[^@]*@([^/?#]*@)?|(?:(?<=http://)|(?<=https://))[^/?#]*@")
_QUERY = re.compile(r"(?s)[?#].*?(?=((?<!=)\[[^\[\]:]+\])?$)")  # up to any [part]
_IN_TEXT = re.compile(r"\b[A-Za-z][A-Za-z0-9+.-]+://\S*[^\s.,:;'\")]")


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def redacted(path: str) -> str:
    """A path for a log or an output: a URL loses its login and its query, either of which may be a secret."""
    return _QUERY.sub("", _LOGIN.sub("", path), count=1) if is_url(path) else path


def without_secrets(value: Any) -> Any:
    """Text, or JSON values, with every URL in it redacted."""
    if isinstance(value, str):
        return _IN_TEXT.sub(lambda url: redacted(url[0]), value) if "://" in value else value
    if isinstance(value, Mapping):
        return {key: without_secrets(item) for key, item in value.items()}
    return type(value)(map(without_secrets, value)) if type(value) in (list, tuple) else value


def split_query(path: str) -> tuple[str, str]:
    """A path, and the `?query` at its end if it is a web address."""
    base, mark, query = path.partition("?") if is_web(path) else (path, "", "")
    return base, mark + query


def is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))
