"""Batches of tensors from a vault."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch.utils.data import IterableDataset, get_worker_info

from .._accounting import Method
from .._batches import Batches
from .._command import StrPath
from .._errors import InputError
from .._vault import Vault
from ._ranks import Ranks, Rows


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
        if not isinstance(batch_size, int | np.integer) or not 1 <= batch_size <= len(vault):
            raise InputError(f"the batch size is {batch_size}; give 1 to {len(vault)}")
        self._found = vault._find(columns)[1]
        for column in self._found:
            if column["type"] in ("text", "date"):
                problem = f"{column['name']!r} is of type {column['type']}, which no tensor holds"
                raise InputError(f"{problem}; choose the others with `columns=`")
        self.vault, self.batch_size, self.method = vault, int(batch_size), method
        self._columns = [column["name"] for column in self._found]
        self._with_mask, self._ranks = with_mask, Ranks(shard)
        self._memory, self._threads, self._scratch = memory, threads, scratch
        self._seed, self._passes = seed, 0

    def __len__(self) -> int:
        """The batches in an epoch. Their rate is exactly batch_size/n, and not 1/len."""
        return len(self.vault) // self.batch_size

    def __iter__(self) -> Iterator[tuple[torch.Tensor, ...]]:
        worker, count, seed = get_worker_info(), len(self), self._seed
        self._passes += 1
        if worker is not None:
            if self.method == "shuffle" or self._ranks.count > 1:
                raise InputError("workers cannot split a shuffle or a shard; give num_workers=0")
            # Samples are independent, so each worker draws its own share of the epoch.
            count = len(range(worker.id, count, worker.num_workers))
        if seed is not None:
            entropy = [seed, self._passes, 0 if worker is None else worker.seed]
            seed = int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])
        if count == 0:
            return
        batches = self._ranks.once(
            lambda: self.vault.batches(
                self.batch_size,
                method=self.method,
                samples=None if worker is None else count,
                columns=self._columns,
                memory=self._memory,
                threads=self._threads,
                scratch=self._scratch,
                seed=seed,
            )
        )
        while rows := self._ranks.shard(functools.partial(next_rows, batches)):
            yield self._tensors(rows if self._with_mask else [one[rows[-1]] for one in rows])

    def _tensors(self, rows: Rows) -> tuple[torch.Tensor, ...]:
        """A float column is stored as doubles, and becomes PyTorch's default type."""
        tensors = [torch.from_numpy(one) for one in rows]
        for at, column in enumerate(self._found):
            if column["type"] == "float":
                tensors[at] = tensors[at].to(torch.get_default_dtype())
        return tuple(tensors if self._with_mask else tensors[:-1])


def next_rows(batches: Batches | None) -> Rows | None:
    batch = None if batches is None else next(batches, None)
    if batch is None:
        return None
    columns = list(batch.values())
    for column in columns:
        if column.ndim == 1 and column.dtype.kind == "f":
            column[np.isnan(column)] = 0
    return [*columns, functools.reduce(np.logical_and, batch.present.values(), batch.mask)]
