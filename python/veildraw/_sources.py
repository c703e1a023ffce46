"""Data in Python, a chunk at a time."""

import copy
import io
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ._errors import InputError

Chunk: TypeAlias = dict[str, Any]

_CHUNK_BYTES = 8 << 20
_TABLE_ROWS = 16_384
_RECORDS = 1024
_BATCHED = {
    "DataLoader": "give its `dataset`",
    "Batches": "give each batch's `to_pandas()`, or the data that was sealed",
    "Batch": "give its `to_pandas()`, which leaves out the padding",
}


class Source:
    """Columns that can be read twice, or a stream whose first chunk is held back for a look."""

    def __init__(self, data: Any, names: Sequence[str] | None) -> None:
        for kind in type(data).__mro__:
            if mend := _BATCHED.get(kind.__name__):
                raise InputError(f"a {kind.__name__} holds batches, and not records; {mend}")
        if isinstance(data, io.IOBase | bytes):
            raise InputError("an open file cannot be sealed; give its path")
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
    if _is_table(data):
        return _named(data.column_names, data.columns)
    if isinstance(data, Mapping):
        return _named(data, data.values())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if hasattr(data, "__array__") and not hasattr(data, "__arrow_c_stream__"):
        return _by_position([data], names)
    # A subclass may transform its tensors, so it is read a record at a time.
    arrays = data.tensors if type(data).__name__ == "TensorDataset" else data
    if isinstance(arrays, tuple) and arrays and all(hasattr(one, "__array__") for one in arrays):
        return _by_position([one.to_numpy() if _is_table(one) else one for one in arrays], names)
    return None


def _is_table(data: Any) -> bool:
    return hasattr(data, "columns") and (hasattr(data, "iloc") or hasattr(data, "num_rows"))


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
    rows = max(lengths.values(), default=0)
    if min(lengths.values(), default=0) != rows:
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
    items = iter(data)
    first = list(itertools.islice(items, 1))
    if first and _is_table(first[0]):
        for table in itertools.chain(first, items):
            if not _is_table(table):
                raise InputError(f"a {type(table).__name__} follows tables; give only tables")
            yield from _slices(_columns_of(table, names) or {})
        return
    records, rows = (_record(record, names) for record in itertools.chain(first, items)), 0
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
    return {name: _copy(value) for name, value in named.items()}


def _copy(value: Any) -> Any:
    """An iterator may fill the same buffer again for its next record."""
    if isinstance(value, list):
        return copy.deepcopy(value)
    if np.ma.is_masked(value):
        if not value.mask.all():
            raise InputError("an array is masked only in part; fill it, or mask all of it")
        return None
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return np.array(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
    return value


def _by_position(values: Sequence[Any], names: Sequence[str] | None) -> Chunk:
    """Columns at the end may be left out, such as a model's target."""
    names = (names or ["x", "y"])[: len(values)]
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
