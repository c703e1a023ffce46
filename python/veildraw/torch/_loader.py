"""Batches of tensors from a vault."""

import functools
from collections.abc import Iterator, Sequence, Sized
from typing import Protocol

import numpy as np
import torch
from torch.utils.data import IterableDataset, get_worker_info

from .. import _native
from .._accounting import Method
from .._arguments import Json, StrPath, count, to_json
from .._batches import Batch, Batches, Samples, find
from .._errors import InputError
from .._vault import Vault
from ._ranks import Ranks, Rows


class PaidSteps(Samples, Protocol):
    """Samples that have been paid for."""

    def terms(self) -> str: ...
    def left(self) -> int: ...
    def epsilon(self) -> float: ...
    def refund(self) -> bool: ...


class Loader(IterableDataset[tuple[torch.Tensor, ...]]):
    """Each pass is a fresh epoch of secret samples, with a tensor for each of `columns`.

    It charges nothing and adds no noise: `make_private` does that. A record that lacks a value
    in one of the columns is left out, like padding.

    With `with_mask`, batches keep their padding and end with a mask of the real rows. With `shard`,
    the ranks of `torch.distributed` split each batch.
    """

    def __init__(
        self,
        vault: Vault,
        batch_size: int,
        *,
        columns: Sequence[str] | None = None,
        method: Method = "poisson",
        with_mask: bool = False,
        shard: bool = False,
        memory: int | str = "256MiB",
        threads: int | None = None,
        scratch: StrPath | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(vault, Vault):
            raise InputError("a loader reads a vault; make one with veildraw.seal(dataset, path)")
        if vault.tables:
            mend = "train by recipe with `vault.train`, or take `vault.batches`"
            raise InputError(f"a loader gives single rows, and this vault protects persons; {mend}")
        self.batch_size, self.method = count("batch_size", batch_size), method
        if self.batch_size > len(vault):
            raise InputError(f"the batch size is {batch_size}; give 1 to {len(vault)}")
        self._records, (self._places, self._found) = len(vault), find(vault.columns, columns)
        for column in self._found:
            if column["type"] in ("text", "date"):
                problem = f"{column['name']!r} is of type {column['type']}, which no tensor holds"
                raise InputError(f"{problem}; choose the others with `columns=`")
        self.vault, self._with_mask, self._shard = vault, with_mask, shard
        self._how: Json = {"columns": [column["name"] for column in self._found]}
        self._how |= {"memory": memory, "threads": threads, "scratch": scratch}
        self._seed, self._passes = None if seed is None else count("seed", seed, 0), 0

    @property
    def dataset(self) -> Sized:
        """For loops that ask for `len(loader.dataset)`."""
        return range(self._records)

    def __len__(self) -> int:
        """The batches in an epoch. Their rate is exactly batch_size/n, and not 1/len."""
        return self._records // self.batch_size

    def __iter__(self) -> Iterator[tuple[torch.Tensor, ...]]:
        worker, samples, seed = get_worker_info(), None, self._seed
        self._passes += 1
        if worker is not None:
            if self.method == "shuffle" or self._shard:
                raise InputError("workers cannot split a shuffle or a shard; give num_workers=0")
            # Samples are independent, so each worker draws its own share of the epoch.
            samples = len(range(worker.id, len(self), worker.num_workers))
        if seed is not None:
            entropy = [seed, self._passes, 0 if worker is None else worker.seed]
            seed = int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])
        if samples == 0:
            return
        batches = self._ranks.once(lambda: self._draw(samples, seed))
        while rows := self._ranks.shard(functools.partial(next_rows, batches)):
            yield self._tensors(rows if self._with_mask else [one[rows[-1]] for one in rows])

    @functools.cached_property
    def _ranks(self) -> Ranks:
        return Ranks(self._shard)

    def _draw(self, samples: int | None, seed: int | None) -> Batches:
        return self.vault.batches(
            self.batch_size, method=self.method, samples=samples, seed=seed, **self._how
        )

    def _pay(self, request: Json, run: str | None) -> PaidSteps:
        _, drawing = self.vault._drawing(seed=self._seed, **self._how)
        return _native.PaidSteps(self.vault._native, to_json(request), run, drawing, True)

    def _tensors(self, rows: Rows) -> tuple[torch.Tensor, ...]:
        """Doubles become PyTorch's default type, and `i32` the `int64` that it indexes with."""
        tensors = [torch.from_numpy(one) for one in rows]
        types = {torch.float64: torch.get_default_dtype(), torch.int32: torch.int64}
        tensors = [one.to(types.get(one.dtype, one.dtype)) for one in tensors]
        return tuple(tensors if self._with_mask else tensors[:-1])


def next_rows(batches: Iterator[Batch] | None) -> Rows | None:
    batch = None if batches is None else next(batches, None)
    if batch is None:
        return None
    columns = list(batch.values())
    for column in columns:
        if column.ndim == 1 and column.dtype.kind == "f":
            column[np.isnan(column)] = 0
    return [*columns, functools.reduce(np.logical_and, batch.present.values(), batch.mask)]
