"""The processes of `DistributedDataParallel`. Rank 0 pays, draws, and adds the noise."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray

from .._errors import Error, InputError

T = TypeVar("T")
Rows: TypeAlias = list[NDArray[Any]]
"""The columns of some rows, and then their mask."""


class Ranks:
    """Every rank must make each call. With `shared` off, this process is alone."""

    def __init__(self, shared: bool) -> None:
        if shared and not dist.is_initialized():
            raise InputError("there are no ranks; call torch.distributed.init_process_group first")
        self.rank, self.count = (dist.get_rank(), dist.get_world_size()) if shared else (0, 1)
        # Rows and sums are in main memory, whatever backend the model uses.
        self._group: Any = dist.new_group(backend="gloo") if self.count > 1 else None

    def share(self, work: Callable[[], T]) -> T:
        """What `work` gives or raises on rank 0."""
        return self._scatter(lambda: [work()] * self.count)

    def agree(self, mine: object) -> bool:
        """Whether every rank has the same value."""
        every = [mine] * self.count
        if self._group is not None:
            dist.all_gather_object(every, mine, group=self._group)
        return all(other == mine for other in every)

    def once(self, make: Callable[[], T]) -> T | None:
        """What `make` gives on rank 0, and `None` on the others. What it raises, all raise."""
        made: list[T] = []
        self.share(lambda: made.append(make()))
        return made[0] if made else None

    def shard(self, draw: Callable[[], Rows | None]) -> Rows | None:
        """This rank's rows of what `draw` gives on rank 0. Every rank gets as many."""

        def parts() -> list[Rows | None]:
            rows = draw()
            if rows is None or self.count == 1:
                return [rows] * self.count
            short = -len(rows[-1]) % self.count
            padded = [
                np.concatenate([one, np.zeros((short, *one.shape[1:]), one.dtype)]) for one in rows
            ]
            return [
                [one[rank :: self.count].copy() for one in padded] for rank in range(self.count)
            ]

        return self._scatter(parts)

    def total(self, sums: torch.Tensor, finish: Callable[[], None]) -> None:
        """Adds up the ranks' `sums`. `finish` changes them on rank 0 before all get them."""
        if self._group is None:
            return finish()
        dist.reduce(sums, 0, group=self._group)
        self.share(finish)
        dist.broadcast(sums, 0, group=self._group)

    def _scatter(self, work: Callable[[], list[T]]) -> T:
        if self._group is None:
            return work()[0]
        parts: list[Any] | None
        try:
            parts = work() if self.rank == 0 else None
        except Error as error:
            parts = [error] * self.count
        mine: list[Any] = [None]
        dist.scatter_object_list(mine, parts, 0, group=self._group)
        if isinstance(mine[0], Error):
            raise mine[0]
        part: T = mine[0]
        return part
