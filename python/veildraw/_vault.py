"""A vault, for its key holder."""

import copy
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from . import _native, _persons, _seal
from ._accounting import Method, Neighbours
from ._arguments import Json, StrPath, count, key_path, place, text, to_json
from ._batches import Batches, find, parts_of
from ._calls import call
from ._errors import IntegrityError, warn
from ._jobs import Jobs, _Job


class Vault(Jobs):
    """Sealed records. `key` defaults to `VEILDRAW_KEY`, and then to your data directory."""

    path: Path | str
    """A directory, or an `s3://` address."""

    def __init__(self, path: StrPath, *, key: StrPath | None = None) -> None:
        self.path, self._key = place(path), key_path(key)
        self._common = {"key": self._key}
        self._open()

    @property
    def columns(self) -> list[Json]:
        """The public schema: each column's `name`, `type`, and `bounds` or the like."""
        return copy.deepcopy(list(self._info["columns"]))

    @property
    def tables(self) -> list[Json]:
        """For persons, each table's `name`, its `columns`, and how its rows belong to persons."""
        return copy.deepcopy(list(self._info.get("tables", [])))

    @property
    def unit(self) -> Literal["row", "person"]:
        """What each record is, and so whom its ε protects."""
        return "person" if self.tables else "row"

    @property
    def fingerprint(self) -> str:
        """What other owners approve, for a union at a gate."""
        return str(self._info["fingerprint"])

    def batches(
        self,
        size: int,
        *,
        method: Method = "poisson",
        epochs: int = 1,
        columns: Sequence[str] | None = None,
        samples: int | None = None,
        cap: int | None = None,
        memory: int | str = "256MiB",
        threads: int | None = None,
        algorithm: Literal["direct", "two-shuffle"] = "direct",
        scratch: StrPath | None = None,
        seed: int | None = None,
    ) -> Batches:
        """Streams secret samples of (expected) `size`, ⌊n/size⌋ an epoch. Nothing is charged.

        They are plaintext. Poisson samples are padded to a public `cap`, so use each one's mask.
        """
        found, drawing = self._drawing(columns, memory, threads, scratch, seed, algorithm)
        return Batches(
            found, self._native.samples(wanted(method, size, epochs, samples, cap), drawing)
        )

    def unseal(
        self, size: int = 4096, *, columns: Sequence[str] | None = None, table: str | None = None
    ) -> Batches:
        """Streams every row in order, `size` at a time. It is plaintext, and is not charged.

        For persons, the rows are those of one `table`.
        """
        known, at = self._info["columns"], None
        if self.tables or table is not None:
            chosen = _persons.find_table(self._info, table)
            known, at = chosen["columns"], self.tables.index(chosen)
        places, found = find(known, columns)
        return Batches(found, self._native.records(count("size", size), places, at))

    def update(
        self,
        data: Any = None,
        *,
        delete: StrPath | Iterable[object] | None = None,
        table: str | None = None,
        slots: int | None = None,
        **options: object,
    ) -> Json:
        """Adds the rows of `data` and deletes persons, at once. The budget stays the same.

        `data` is whatever `seal` takes. `delete` is a list of ids, or a file with one on each line.
        """
        options |= self._common | {"vault": self.path, "slots": slots}
        if isinstance(delete, str | os.PathLike):
            options["delete"] = delete
        elif delete is not None:
            options["delete_ids"] = [str(one) for one in delete] or [""]
        result = _persons.update(data, self._info, table, options)
        self._open()
        return result

    def budget(self) -> Json:
        """Its `budget`, what is `spent` and `remaining`, and its `jobs`."""
        return self._run("budget", self._common)

    def set_budget(
        self,
        epsilon: float,
        delta: float | None = None,
        *,
        neighbours: Neighbours | None = None,
        filter: Literal["basic", "renyi"] | None = None,
        **options: object,
    ) -> Json:
        """Gives it a budget, or changes one from which nothing has been spent."""
        options |= {"epsilon": epsilon, "delta": delta, "neighbours": neighbours, "filter": filter}
        return self._run("budget", options | self._common)

    def __len__(self) -> int:
        return int(self._info["records"])

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        noun = "slots for persons" if self.tables else "records"
        return f"Vault({str(self.path)!r}, {len(self)} {noun})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the paths are pickled, and never the key itself."""
        return reopen, (self.path, self._key, self.fingerprint)

    def _open(self) -> None:
        self._native = _native.Vault(self.path, self._key)
        self._info = call("info", self._common | {"path": self.path})

    def _exact(self, job: _Job) -> Json:
        return self._run("exact", job.options, to_json([job.spec["sql"], job.spec["groups"]]))

    def _run(self, name: str, options: Json, data: str | None = None) -> Json:
        result = call(name, options | {"vault": self.path}, data)
        if result.get("private") is False:
            warn("NOT PRIVATE: this ran from a fixed seed, or without privacy")
        return result

    def _drawing(
        self,
        columns: Sequence[str] | None,
        memory: int | str,
        threads: int | None,
        scratch: StrPath | None,
        seed: int | None,
        algorithm: str = "direct",
    ) -> tuple[list[Json], str]:
        places, found = find(parts_of(self._info), columns)
        scratch = None if scratch is None else place(scratch)
        threads = None if threads is None else count("threads", threads)
        if seed is not None:
            seed = count("seed", seed, 0)
            warn("NOT PRIVATE: these samples come from a fixed seed")
        how = {"threads": threads, "algorithm": algorithm, "scratch": scratch, "seed": seed}
        return found, to_json({"columns": places, "memory": text(memory), **how})


def seal(
    data: Any,
    to: StrPath,
    *,
    epsilon: float | None = None,
    delta: float | None = None,
    neighbours: Neighbours | None = None,
    schema: _seal.Schema | None = None,
    ignore_extra_columns: bool = False,
    key: StrPath | None = None,
    person: str | None = None,
    max_rows: int | None = None,
    tables: _persons.Tables | None = None,
    slots: int | None = None,
    **options: object,
) -> Vault:
    """Encrypts `data` into a new directory or `s3://` prefix, with a budget if given `epsilon`.

    `data` is a dict of arrays, a pandas or Arrow table, a path or a list of paths, or any iterable
    of records. Columns without names, as in `(X, y)`, are called `x` and `y`.

    The schema is public. Names and types are inferred, and bounds and categories never are.
    `schema` is a TOML file, another vault's `columns`, or changes to what is inferred, such as
    `{"age": {"bounds": (0, 120)}, "ward": {"values": ["A", "B"]}}`.

    With `person` and `max_rows`, it protects each person with all their rows. For several tables,
    `data` is a dict of frames, and `tables` gives each the keys that it would have in a dataset's
    file, such as `{"wards": {"public": True}}`. `data` can also be the path of such a file.
    """
    to, key = place(to), key_path(key)
    options |= {"to": to, "key": key, "epsilon": epsilon, "delta": delta, "neighbours": neighbours}
    options |= {
        "person": person,
        "max_rows": None if max_rows is None else count("max_rows", max_rows),
        "slots": slots,
    }
    if _persons.is_for_persons(data, tables, options):
        _persons.seal(data, schema, tables, ignore_extra_columns, options)
    else:
        _seal.seal(data, schema, ignore_extra_columns, options)
    return Vault(to, key=key)


def wanted(method: Method, size: int, epochs: int, samples: int | None, cap: int | None) -> str:
    counts = {"size": size, "epochs": epochs, "samples": samples, "cap": cap}
    given = {name: count(name, value) for name, value in counts.items() if value is not None}
    return to_json({"method": method, **given})


def reopen(path: StrPath, key: Path, fingerprint: str) -> Vault:
    """The same vault, and no other that the host has put in its place."""
    vault = Vault(path, key=key)
    if vault.fingerprint != fingerprint:
        raise IntegrityError(f"{path}: another vault has been put here; open it anew to use it")
    return vault
