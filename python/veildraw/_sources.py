"""Data in Python, a chunk at a time."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ._errors import InputError

Chunk: TypeAlias = dict[str, Any]

_CHUNK_BYTES = 8 << 20
_TABLE_ROWS = 16_384
_RECORDS = 1024


class Source:
    """Columns that can be read twice, or a stream whose first chunk is held back for a look."""

    def __init__(self, data: Any, names: Sequence[str] | None) -> None:
        self._columns = _columns_of(data, names)
        self._stream = iter(()) if self._columns else _stream(data, names)
        self._head = list(itertools.islice(self._stream, 1))

    def look(self) -> Iterator[Chunk]:
        """What types are inferred from."""
        return _slices(self._columns) if self._columns else iter(self._head)

    def names(self) -> list[str]:
        return list(next(self.look(), {}))

    def __iter__(self) -> Iterator[Chunk]:
        return itertools.chain(self.look(), self._stream)


def _columns_of(data: Any, names: Sequence[str] | None) -> Chunk | None:
    if hasattr(data, "iloc"):
        frame = data if hasattr(data, "columns") else data.to_frame()
        return _named(frame.columns, [column for _, column in frame.items()])
    if hasattr(data, "column_names") and hasattr(data, "combine_chunks"):
        return _named(data.column_names, data.columns)
    if isinstance(data, Mapping):
        return _named(data, data.values())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if hasattr(data, "__array__") and not hasattr(data, "__arrow_c_stream__"):
        return _by_position([data], names)
    arrays = getattr(data, "tensors", data)
    if isinstance(arrays, tuple) and arrays and all(hasattr(one, "__array__") for one in arrays):
        return _by_position(arrays, names)
    return None


def _slices(columns: Chunk) -> Iterator[Chunk]:
    lengths = {}
    for name, column in columns.items():
        if (
            isinstance(column, str | bytes)
            or getattr(column, "ndim", 1) == 0
            or not hasattr(column, "__len__")
        ):
            raise InputError(
                f"column {name!r} is not an array or a list; give a value for each row"
            )
        lengths[name] = len(column)
    rows = max(lengths.values())
    if min(lengths.values()) != rows:
        raise InputError(f"the columns have different lengths, {lengths}; give each every row")
    width = sum(getattr(column, "nbytes", 0) for column in columns.values()) // max(rows, 1)
    step = max(1, min(_TABLE_ROWS, _CHUNK_BYTES // max(width, 1)))
    by_position: Chunk = {name: getattr(one, "iloc", one) for name, one in columns.items()}
    for first in range(0, rows, step):
        part = slice(first, first + step)
        yield {name: column[part] for name, column in by_position.items()}


def _stream(data: Any, names: Sequence[str] | None) -> Iterator[Chunk]:
    if hasattr(data, "__arrow_c_stream__"):
        import pyarrow

        for batch in pyarrow.RecordBatchReader.from_stream(data):
            yield from _slices(_named(batch.schema.names, batch.columns))
        return
    if not isinstance(data, Iterable) and hasattr(data, "__getitem__") and hasattr(data, "__len__"):
        data = map(data.__getitem__, range(len(data)))
    if not isinstance(data, Iterable):
        raise InputError(
            f"a {type(data).__name__} cannot be sealed; give arrays, a table, files or records"
        )
    records, rows = (_record(record, names) for record in data), 0
    while chunk := list(itertools.islice(records, _RECORDS)):
        if not rows:
            keys = list(dict.fromkeys(name for record in chunk for name in record))
        for at, record in enumerate(chunk, rows):
            if extra := record.keys() - keys:
                raise InputError(
                    f"record {at} has {min(extra)!r}, which the first {_RECORDS} lack; "
                    "give every record the same keys, with None for a missing value"
                )
        rows += len(chunk)
        yield {name: [record.get(name) for record in chunk] for name in keys}


def _record(record: Any, names: Sequence[str] | None) -> Chunk:
    if hasattr(record, "_fields"):
        record = record._asdict()
    if isinstance(record, Mapping):
        named = _named(record, record.values())
    else:
        named = _by_position(record if isinstance(record, tuple | list) else [record], names)
    # An iterator may fill the same buffer again for its next record.
    return {
        name: np.array(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
        if hasattr(value, "__array__") and not isinstance(value, np.generic)
        else value
        for name, value in named.items()
    }


def _by_position(values: Sequence[Any], names: Sequence[str] | None) -> Chunk:
    names = names or ["x", "y"][: len(values)]
    if len(names) != len(values):
        raise InputError(
            f"the data has {len(values)} columns without names; give dicts, or a `schema=` "
            "that lists every column in order"
        )
    return dict(zip(names, values, strict=True))


def _named(names: Iterable[object], values: Iterable[Any]) -> Chunk:
    texts = [str(name) for name in names]
    if len(set(texts)) < len(texts):
        twice = next(name for name in texts if texts.count(name) > 1)
        raise InputError(f"two columns are named {twice!r}; rename one")
    return dict(zip(texts, values, strict=True))
