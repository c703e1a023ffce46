"""Samples as NumPy arrays."""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ._arguments import Json
from ._columns import dtype_of
from ._errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from ._native import _Arrays


_SLOTS = "slots"


class Samples(Protocol):
    def next(self) -> "_Arrays | None": ...
    def close(self) -> None: ...


class Batch(Mapping[str, NDArray[Any]]):
    """One sample: an array for each column, all of one public length.

    Padding rows are zeros. A missing value is zero too, or NaN or NaT if its type has one.
    The arrays are yours to keep and change.

    In a sample of persons, the second axis is a person's slots in that column's table. With several
    private tables, a column is named like `visits.cost`.
    """

    number: int
    """Its place in the stream, from 0 through all epochs."""
    mask: NDArray[np.bool_]
    """Which rows are real records."""
    present: Mapping[str, NDArray[np.bool_]]
    """For each column, which rows have a value."""
    filled: Mapping[str, NDArray[np.bool_]]
    """For each table of persons, which of each person's slots hold a row."""

    def __init__(self, columns: Sequence[Json], arrays: "_Arrays") -> None:
        self.number, self.mask, parts = arrays
        self._columns = [column for column in columns if column["type"] != _SLOTS]
        self._values, self.present, self.filled = {}, {}, {}
        for column, (raw, flags) in zip(columns, parts, strict=True):
            present = flags.reshape(len(self.mask), -1) if "table" in column else flags
            if column["type"] == _SLOTS:
                self.filled[column["table"]] = present
                continue
            values = raw.view(dtype_of(column)).reshape(*present.shape, *column.get("shape", ()))
            if column["type"] in ("float", "decimal", "date"):
                values[self._real(column) & ~present] = (
                    "NaT" if column["type"] == "date" else np.nan
                )
            self._values[column["name"]], self.present[column["name"]] = values, present

    def to_pandas(self, table: str | None = None) -> "DataFrame":
        """A copy of the real rows, with categories by name and text as `str`.

        For persons they are the rows of one `table`, and the index is each person's place here.
        """
        import pandas

        if len(self.filled) > 1 and table not in self.filled:
            raise InputError(f"give the name of one table, from {list(self.filled)}")
        frame = {}
        for column in self._columns:
            if len(self.filled) > 1 and column["table"] != table:
                continue
            real = self._real(column)
            values, kind = self[column["name"]][real], column["type"]
            cells: Any
            if kind == "category":
                cells = pandas.Categorical.from_codes(values, column["values"])
            elif kind == "text":
                cells = np.char.decode(values, errors="replace")
            else:
                cells = list(values) if kind == "tensor" else values
            series = pandas.Series(
                cells, dtype={"integer": "Int64", "boolean": "boolean"}.get(kind)
            )
            series = series.where(self.present[column["name"]][real])
            if "table" in column:
                series.index = pandas.Index(np.nonzero(real)[0])
            frame[column.get("column", column["name"])] = series
        return pandas.DataFrame(frame)

    def _real(self, column: Json) -> NDArray[np.bool_]:
        return self.filled[column["table"]] if "table" in column else self.mask

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"Batch({self.number}, {len(self.mask)} rows of {', '.join(self)})"


def parts_of(info: Json) -> list[Json]:
    """All that a batch can hold, in the native module's order.

    For persons that is, for each private table, which slots are filled and then each column.
    """
    if "tables" not in info:
        return list(info["columns"])
    private = [table for table in info["tables"] if not table["public"]]
    parts = []
    for table in private:
        prefix = f"{table['name']}." if len(private) > 1 else ""
        parts.append({"name": None, "type": _SLOTS, "table": table["name"]})
        for column in table["columns"]:
            names = {"name": prefix + column["name"], "column": column["name"]}
            parts.append(column | names | {"table": table["name"]})
    return parts


def find(known: Sequence[Json], names: Sequence[str] | None) -> tuple[list[int], list[Json]]:
    """The places and the descriptions of the columns of these names, or of all.

    A table's name stands for all of its columns.
    """
    every = [column["name"] for column in known]
    columns = [name for name in every if name is not None]
    places = []
    for name in columns if names is None else [names] if isinstance(names, str) else names:
        of_table = [at for at, part in enumerate(known) if part.get("table", ()) == name]
        if name not in columns and not of_table:
            raise InputError(f"there is no column {name!r}; choose from {columns}")
        places += [every.index(name)] if name in columns else of_table
    if tables := {known[at]["table"] for at in places if "table" in known[at]}:
        slots = (at for at, name in enumerate(every) if name is None)
        places = sorted({*places, *(at for at in slots if known[at]["table"] in tables)})
    return places, [known[place] for place in places]


class Batches(Iterator[Batch]):
    """A stream that gives each batch once. Another thread draws ahead, without the GIL."""

    def __init__(self, columns: Sequence[Json], source: Samples) -> None:
        self._columns, self._source = columns, source
        self._close = weakref.finalize(self, source.close)

    def __next__(self) -> Batch:
        if not self._close.alive:
            raise InputError("these samples were closed; start new ones")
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
