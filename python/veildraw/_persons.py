"""Describes tables of persons to the native module, whether they are files or data in Python."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from . import _seal
from ._arguments import Json, to_json
from ._calls import call
from ._errors import InputError

Tables: TypeAlias = Mapping[str, Mapping[str, Any]]

_LONE_TABLE = "data"


def seal(
    data: Any,
    schema: _seal.Schema | None,
    tables: Tables | None,
    ignore_extra_columns: bool,
    options: Json,
) -> None:
    """`person` and `max_rows` in the options hold for each table that does not say otherwise."""
    options = options | {"ignore_extra_columns": ignore_extra_columns}
    if _is_dataset_file(data):
        call("seal", options | {"dataset": data}, "{}")
        return
    common = {name: options.pop(name, None) for name in ("person", "max_rows")}
    for end in ("first", "last"):
        if column := options.pop(f"keep_{end}", None):
            common["keep"] = {end: column}
    if not _are_tables(data):
        if tables is not None:
            raise InputError("with `tables=`, give the data as a dict with a frame for each table")
        data, tables = {_LONE_TABLE: data}, {_LONE_TABLE: {"schema": schema}}
    elif schema is not None:
        raise InputError("give each table its own schema, as in tables={'visits': {'schema': …}}")
    if unknown := (tables or {}).keys() - data.keys():
        raise InputError(f"the data has no table {min(unknown)!r}; name some of {list(data)}")

    def settings(name: str) -> Json:
        own = dict((tables or {}).get(name, {}))
        if own.get("public"):
            return own
        return {
            key: value for key, value in common.items() if (key, "via" in own) != ("person", True)
        } | own

    with _described(data, settings, options) as described:
        call("seal", options, described)


def update(data: Any, info: Json, table: str | None, options: Json) -> Json:
    """New rows are read under the vault's own columns."""
    if data is None:
        return call("update", options, "{}")
    if _is_dataset_file(data):
        return call("update", options | {"dataset": data, "table": table}, "{}")
    if paths := _seal.paths_of(data):
        schema = options.pop("schema", None)
        inputs = {"schema": None if schema is None else _seal.whole(schema)}
        return call("update", options | {"paths": paths, "table": table}, to_json(inputs))
    if "tables" not in info or not _are_tables(data):
        data = {find_table(info, table)["name"] if "tables" in info else _LONE_TABLE: data}

    def settings(name: str) -> Json:
        return {"schema": (find_table(info, name) if "tables" in info else info)["columns"]}

    with _described(data, settings, options) as described:
        return call("update", options, described)


def find_table(info: Json, name: str | None) -> Json:
    """The table of this name, or else the only private one. A lone table answers to any name."""
    tables = info.get("tables", [])
    found: list[Json] = [
        table
        for table in tables
        if len(tables) == 1
        or (not table["public"] if name is None else table["name"].lower() == name.lower())
    ]
    if len(found) != 1:
        names = [table["name"] for table in tables]
        mend = f"give `table=` one of {names}" if tables else "leave out `table=`"
        raise InputError(f"this vault has {len(tables)} tables; {mend}")
    return found[0]


def is_for_persons(data: Any, tables: Tables | None, options: Json) -> bool:
    names = ("person", "max_rows", "slots", "keep_first", "keep_last")
    is_named = any(options.get(name) is not None for name in names)
    return is_named or tables is not None or _is_dataset_file(data)


@contextlib.contextmanager
def _described(
    data: Mapping[str, Any], settings: Callable[[str], Json], options: Json
) -> Iterator[str]:
    """Data in Python is sealed by row for the moment, on this machine, and grouped from there."""
    described = []
    with tempfile.TemporaryDirectory() as directory:
        for at, (name, rows) in enumerate(data.items()):
            entry = {key: value for key, value in settings(name).items() if value is not None}
            schema = entry.pop("schema", None)
            paths = _seal.paths_of(rows)
            table = {
                "schema": paths and _seal.for_files(paths, schema, options),
                "sealed": not paths,
            }
            if not paths:
                paths = [Path(directory, str(at))]
                listed = entry.pop("columns", None)
                if listed is not None:
                    needed = _links(name, {table: settings(table) for table in data})
                    rows = _with_columns(name, rows, [*listed, *needed])
                ignores = listed is not None or bool(options.get("ignore_extra_columns"))
                passing = {"to": paths[0], "key": options["key"]}
                try:
                    _seal.seal(rows, schema, ignores, passing, is_kept=False)
                except InputError as error:
                    raise InputError(
                        f"table {name!r}: {error}" if len(data) > 1 else str(error)
                    ) from None
            inputs = [os.path.expanduser(path) for path in paths]
            described.append(table | {"entry": entry | {"name": name, "input": inputs}})
        yield to_json({"tables": described})


def _links(name: str, entries: Mapping[str, Json]) -> list[str]:
    """The columns of a table that lead to its person or its children, or that order its rows."""
    own = entries[name]
    vias = [entry["via"] for entry in entries.values() if entry.get("via")]
    keys = [via.get("key") for via in vias if via.get("table") == name]
    order = list(own["keep"].values()) if isinstance(own.get("keep"), Mapping) else []
    links = [own.get("person"), (own.get("via") or {}).get("column"), *keys, *order]
    return [column for column in links if column]


def _with_columns(name: str, rows: Any, columns: list[str]) -> Json:
    try:
        return {column: rows[column] for column in columns}
    except KeyError as error:
        raise InputError(f"table {name!r} has no column {error}; check its `columns`") from None


def _are_tables(data: Any) -> bool:
    """Whether it is a dict of tables, and not one of columns."""

    def is_table(value: Any) -> bool:
        return hasattr(value, "columns") or isinstance(value, Mapping | str | os.PathLike)

    return isinstance(data, Mapping) and any(map(is_table, data.values()))


def _is_dataset_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and os.fspath(data).endswith(".toml")
