"""Seals files, or data that is in Python."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from . import _native
from ._arguments import Json, StrPath, to_json
from ._calls import call, keywords, read_reply
from ._columns import Cells
from ._errors import InputError, warn
from ._sources import Chunk, Source

Schema: TypeAlias = StrPath | Sequence[Mapping[str, Any]] | Mapping[str, Mapping[str, Any]]

READING: tuple[str, ...] = (
    "labels",
    "delimiter",
    "encoding",
    "missing",
    "header",
    "no_header",
    "resize",
)
READING += ("skip", "single_line", "decimal", "dates", "years_from", "only", "sheet")


def paths_of(data: Any) -> list[StrPath] | None:
    """The files that `data` names, unless it is itself data."""
    items = data if isinstance(data, list | tuple) else [data]
    is_path = items and all(isinstance(item, str | os.PathLike) for item in items)
    return list(items) if is_path else None


def seal(
    data: Any,
    schema: Schema | None,
    ignore_extra_columns: bool,
    options: Json,
    *,
    is_kept: bool = True,
) -> None:
    """Seals rows. A vault that is not kept is only on its way to another call."""
    if paths := paths_of(data):
        inputs = to_json({"schema": for_files(paths, schema, options)})
        call(
            "seal", options | {"paths": paths, "ignore_extra_columns": ignore_extra_columns}, inputs
        )
        return
    if schema is None or isinstance(schema, Mapping):
        source = Source(data, None)
        columns = _infer(source.look(), schema or {})
    else:
        columns = whole(schema)["columns"]
        names = [column.get("name", "") for column in columns]
        source = data if isinstance(data, Source) else Source(data, names)
    # Reading the schema back checks it, and puts every value in its one written form.
    written = _native.check_schema(to_json({"columns": columns}))
    with contextlib.closing(_native.Writer(keywords(options), written, is_kept)) as writer:
        for chunk in _sealed(source, json.loads(written)["columns"], ignore_extra_columns):
            writer.push(chunk)
        read_reply(writer.finish())


def whole(schema: StrPath | Sequence[Mapping[str, Any]]) -> Json:
    """A whole schema: its `columns`, and any `reading` that its file has."""
    if isinstance(schema, str | os.PathLike):
        return dict(json.loads(_native.schema_json(Path(schema).expanduser())))
    if not isinstance(schema, Sequence) or not all(isinstance(one, Mapping) for one in schema):
        mend = "list columns like {'name': 'age', 'type': 'integer'}, or give a dict of changes"
        raise InputError(f"{schema!r:.60} is not a schema; {mend}")
    return {"columns": [dict(column) for column in schema if isinstance(column, Mapping)]}


@contextlib.contextmanager
def as_files(data: Any, columns: Sequence[Json], key: Path) -> Iterator[list[StrPath]]:
    """Paths for a call that reads records. Data in Python is sealed for the moment."""
    if paths := paths_of(data):
        yield paths
        return
    with tempfile.TemporaryDirectory() as directory:
        seal(data, columns, True, {"to": Path(directory, "vault"), "key": key}, is_kept=False)
        yield [Path(directory, "vault")]


def for_files(paths: list[StrPath], schema: Schema | None, options: Json) -> Json | None:
    """The whole schema for these files, unless it is all to be inferred."""
    if isinstance(schema, Mapping):
        draft = call("draft", {name: options.get(name) for name in READING} | {"paths": paths})
        schema = amend({column["name"]: column for column in draft["columns"]}, schema)
    return None if schema is None else whole(schema)


def _infer(chunks: Iterable[Chunk], given: Mapping[str, Mapping[str, Any]]) -> list[Json]:
    found: dict[str, Json | None] = {}
    for cells in (cells for chunk in _read(chunks) for cells in chunk.values()):
        earlier, now = found.get(cells.name), cells.infer()
        if earlier and now:
            # Any other change of type is refused when that row is sealed.
            widens = (earlier["type"], now["type"]) == ("integer", "float")
            longer = now.get("max_bytes", 0) > earlier.get("max_bytes", 1 << 20)
            now = now if widens or longer else earlier
        found[cells.name] = now or earlier
    if not found:
        raise InputError("there are no records; give at least one")
    return amend({name: column or {"type": "float"} for name, column in found.items()}, given)


def amend(found: Mapping[str, Json], given: Mapping[str, Mapping[str, Any]]) -> list[Json]:
    if unknown := given.keys() - found.keys():
        raise InputError(f"the data has no column {min(unknown)!r}; name one of {list(found)}")
    columns = []
    for name, column in found.items():
        change = given.get(name, {})
        if not isinstance(change, Mapping):
            raise InputError(f"write the schema of {name!r} as a dict, like {{'bounds': (0, 100)}}")
        kind = change.get("type", "category" if "values" in change else column["type"])
        columns.append(
            {**(column if kind == column["type"] else {}), **change, "name": name, "type": kind}
        )
    return columns


def _read(chunks: Iterable[Chunk], wanted: set[str] | None = None) -> Iterator[dict[str, Cells]]:
    first = 0
    for chunk in chunks:
        names = [name for name in chunk if wanted is None or name in wanted]
        yield {name: Cells.read(name, first, chunk[name]) for name in names}
        first += max(map(len, chunk.values()), default=0)


def _sealed(source: Source, columns: list[Json], ignore_extra: bool) -> Iterator[list[Any]]:
    names = {column["name"] for column in columns}
    empty, unbounded = set(names), set()
    for chunk in _read(source, names if ignore_extra else None):
        if absent := names - chunk.keys():
            raise InputError(
                f"the data has no column {min(absent)!r}; add it, or change the schema"
            )
        if extra := chunk.keys() - names:
            raise InputError(
                f"the schema has no column {min(extra)!r}; "
                "add it, or give `ignore_extra_columns=True`"
            )
        yield [chunk[column["name"]].seal(column) for column in columns]
        empty -= {name for name, cells in chunk.items() if len(cells.values)}
        unbounded |= {name for name, cells in chunk.items() if cells.has_odd_tensor()}
    for name in sorted(empty):
        warn(f"every value of column {name!r} is missing")
    for name in sorted(unbounded):
        warn(f"column {name!r} has NaN or infinity inside its arrays; check that this is meant")
