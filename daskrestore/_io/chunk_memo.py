"""Keep the chunks of a user's Dask arrays while a call looks at them many times, since they may be costly."""

import math
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

from .._base.context import holding

_MOST_BYTES = 1 << 29


class _Memo:
    def __init__(self) -> None:
        self.inputs: dict[str, Any] = {}  # the arrays, by name
        self._chunks: dict[Any, Any] = {}  # by key

    def computed(self, array: Any) -> Any:
        import dask.array as da
        from dask.core import flatten
        from dask.task_spec import DataNode

        graph = dict(array.dask.cull(set(flatten(array.__dask_keys__()))))
        keys = [key for key in graph if isinstance(key, tuple) and key[0] in self.inputs]
        if not keys or sum(map(self._bytes, {*keys, *self._chunks})) > _MOST_BYTES:
            return array.compute()
        missing = {key: self.inputs[key[0]].blocks[key[1:]] for key in keys if key not in self._chunks}
        self._chunks |= da.compute(missing, traverse=True)[0] if missing else {}
        graph |= {key: DataNode(key, self._chunks[key]) for key in keys}
        return da.Array(graph, array.name, array.chunks, meta=array).compute(scheduler="synchronous")

    def _bytes(self, key: tuple[Any, ...]) -> int:
        array = self.inputs[key[0]]
        sides = (each[at] for each, at in zip(array.chunks, key[1:], strict=True))
        return int(math.prod(sides) * array.dtype.itemsize)


_memo: ContextVar[_Memo | None] = ContextVar("memo", default=None)


def keeping_chunks(is_wanted: bool) -> AbstractContextManager[object]:
    return holding(_memo, _Memo() if is_wanted else None)


def note_input(array: Any) -> None:
    if memo := _memo.get():
        memo.inputs[array.name] = array


def computed(array: Any) -> Any:
    """An input, or an array that is made from one."""
    return memo.computed(array) if (memo := _memo.get()) else array.compute()
