"""One vault from many files, with a task for each."""

import contextlib
import json
from collections.abc import Mapping, Sequence

from .. import _native
from .._accounting import Neighbours
from .._arguments import Json, StrPath, key_path, place, to_json
from .._calls import keywords, read_reply
from .._errors import InputError, from_kind, warn
from .._persons import is_for_persons
from .._seal import READING, Schema, amend, paths_of, whole
from .._vault import Vault, reopen
from . import _tasks


def seal(
    files: StrPath | Sequence[StrPath],
    to: StrPath,
    *,
    epsilon: float | None = None,
    delta: float | None = None,
    neighbours: Neighbours | None = None,
    schema: Schema | None = None,
    ignore_extra_columns: bool = False,
    key: StrPath | None = None,
    workers: int | None = None,
    worker_key: StrPath | None = None,
    **options: object,
) -> Vault:
    """As `veildraw.seal`, for files that every node can read at the same paths.

    The store sees how many records each file has.
    """
    workers, paths = _tasks.workers_of(workers), paths_of(files)
    if not paths or "labels" in options:
        raise InputError("give paths of files that hold whole records; others need veildraw.seal")
    if is_for_persons(files, None, options) or "tables" in options:
        raise InputError("a person's rows can be in any file, so seal persons with veildraw.seal")
    reading = {name: options.pop(name, None) for name in READING}
    reading["ignore_extra_columns"] = ignore_extra_columns
    to, key = place(to), key_path(key)
    options |= {"to": to, "key": key, "epsilon": epsilon, "delta": delta, "neighbours": neighbours}

    is_inferred = schema is None

    with contextlib.closing(_native.Pieces(keywords(options))) as pieces:

        def each_file(schema: str | None) -> list[Json]:
            sources = (keywords(reading | {"paths": place(path)}) for path in paths)
            calls = (
                (pieces.order, worker_key, at, source, schema, is_inferred)
                for at, source in enumerate(sources)
            )
            sealed = _tasks.run("seal_task", calls, workers)
            notes = [json.loads(pieces.read_note(at, note)) for at, note in enumerate(sealed)]
            if failed := next((note for note in notes if "error" in note), None):
                raise from_kind(**failed["error"])
            return notes

        if schema is None or isinstance(schema, Mapping):
            schema = amend(_merge(paths, each_file(None)), schema or {})
        given = to_json(whole(schema))
        written = _native.check_schema(given)
        notes = each_file(given)
        for path, note in zip(paths, notes, strict=True):
            for warning in note["warnings"]:
                warn(f"{path}: {warning}")
        sealed = read_reply(pieces.finish(written, [note["records"] for note in notes]))
    return reopen(to, key, sealed["fingerprint"])


def _merge(paths: Sequence[StrPath], found: Sequence[Json]) -> dict[str, Json]:
    """The narrowest type that holds each column of every file."""
    merged = {column["name"]: column for column in found[0]["schema"]["columns"]}
    settled: set[str] = set()
    for path, note in zip(paths, found, strict=True):
        for column in note["schema"]["columns"]:
            # A column that the first file lacks is refused when this one is sealed.
            name = column["name"]
            if name in note["blank"] or name not in merged:
                continue
            earlier = merged[name] = merged[name] if name in settled else column
            settled.add(name)
            kinds = {earlier["type"], column["type"]}
            if earlier == column:
                continue
            if kinds == {"integer", "float"}:
                merged[name] = {"name": name, "type": "float"}
            elif "text" in kinds:
                longest = max(one.get("max_bytes", 32) for one in (earlier, column))
                merged[name] = {"name": name, "type": "text", "max_bytes": longest}
            else:
                problem = f"column {name!r} is not of the type that it has in {paths[0]}"
                raise InputError(f"{path}: {problem}; give a whole `schema=`")
    return merged
