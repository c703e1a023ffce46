"""Samples as NumPy arrays."""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._columns import dtype_of
from ._command import Json


class Batch(Mapping[str, NDArray[Any]]):
    """One sample: an array for each column, all of one public length.

    Padding rows are zeros. A missing value is zero too, or NaN or NaT if its type has one.
    The arrays are yours to keep and change.
    """

    number: int
    """Its place in the stream, from 0 through all epochs."""
    mask: NDArray[np.bool_]
    """Which rows are real records."""
    present: Mapping[str, NDArray[np.bool_]]
    """For each column, which rows have a value."""

    def __init__(self, columns: Sequence[Json], arrays: "_native._Arrays") -> None:
        self.number, self.mask, parts = arrays
        self._values, self.present = {}, {}
        for column, (raw, present) in zip(columns, parts, strict=True):
            values = raw.view(dtype_of(column)).reshape(len(present), *column.get("shape", ()))
            if column["type"] in ("float", "date"):
                values[self.mask & ~present] = np.nan if column["type"] == "float" else "NaT"
            self._values[column["name"]], self.present[column["name"]] = values, present

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"Batch({self.number}, {len(self.mask)} rows of {', '.join(self)})"


class Batches(Iterator[Batch]):
    """A stream that gives each batch once. Another thread draws ahead, without the GIL."""

    def __init__(self, columns: Sequence[Json], source: _native.Stream | _native.Course) -> None:
        self._columns, self._source = columns, source
        self._close = weakref.finalize(self, source.close)

    def __next__(self) -> Batch:
        arrays = self._source.next()
        if arrays is None:
            raise StopIteration
        return Batch(self._columns, arrays)

    def close(self) -> None:
        """Stops drawing, and removes the scratch space. Dropping the stream does so too."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
