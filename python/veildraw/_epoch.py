"""Samples that were drawn and stored."""

import copy
import json
from collections.abc import Sequence
from pathlib import Path

from . import _native
from ._arguments import Json, StrPath, count, key_path, place
from ._batches import Batch, Batches, find, parts_of


class Epoch:
    """What `veildraw sample` or `veildraw.ray.draw` wrote. It is plaintext once read.

    With `id`, any other epoch at that path is refused.
    """

    path: Path | str
    """A directory, or an `s3://` address."""

    def __init__(self, path: StrPath, *, key: StrPath | None = None, id: str | None = None) -> None:
        self.path = place(path)
        self._native = _native.Epoch(self.path, key_path(key), id)
        self._info = json.loads(self._native.describe())

    @property
    def id(self) -> str:
        """Its public, random identity."""
        return str(self._info["id"])

    @property
    def columns(self) -> list[Json]:
        """The public schema."""
        return copy.deepcopy(list(self._info["columns"]))

    def batches(self, *, columns: Sequence[str] | None = None) -> Batches:
        """Streams every sample in order."""
        places, found = find(parts_of(self._info), columns)
        return Batches(found, self._native.samples(places))

    def read(self, number: int, *, columns: Sequence[str] | None = None) -> Batch:
        """One sample, counted from 0."""
        places, found = find(parts_of(self._info), columns)
        return Batch(found, self._native.read(count("number", number, 0), places))

    def __len__(self) -> int:
        return int(self._info["samples"])

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"Epoch({str(self.path)!r}, {len(self)} samples)"
