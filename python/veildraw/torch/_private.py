"""Ties a model and its optimizer to samples that have been paid for."""

import functools
import json
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from opacus import GradSampleModule
from opacus.distributed import DifferentiallyPrivateDistributedDataParallel
from opacus.validators import ModuleValidator
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import IterableDataset

from .. import _native
from .._batches import Batches
from .._command import Json, to_json
from .._errors import BudgetError, InputError, warn
from ._loader import Loader, next_rows
from ._optimizer import Handover, PrivateOptimizer
from ._ranks import Ranks

T = TypeVar("T")


def make_private(
    module: nn.Module,
    optimizer: torch.optim.Optimizer,
    data_loader: Loader,
    *,
    epochs: int,
    max_grad_norm: float,
    target_delta: float,
    target_epsilon: float | None = None,
    noise_multiplier: float | None = None,
    run: str | None = None,
    max_physical_batch_size: int | None = None,
    loss_reduction: Literal["mean", "sum"] = "mean",
) -> tuple[nn.Module, PrivateOptimizer, "PrivateLoader"]:
    """Charges the vault's budget for all `epochs`, and gives the three objects to train with.

    Give `target_epsilon` or `noise_multiplier`. A multiplier of 0 charges nothing and is not
    private. A `run` that has a name is charged once: the same call later goes on with its
    remaining steps. `max_physical_batch_size` hands each sample over in pieces, to save memory.

    The loss must be the plain mean or sum, as `loss_reduction` says, of each row's own loss.
    """
    if not isinstance(data_loader, Loader):
        raise InputError("the accountant covers only its own samples; give a veildraw.torch.Loader")
    if (target_epsilon is None) == (noise_multiplier is None):
        raise InputError("give exactly one of `target_epsilon=` and `noise_multiplier=`")
    if loss_reduction not in ("mean", "sum") or not 0 < max_grad_norm < float("inf"):
        raise InputError("give a `loss_reduction=` of mean or sum, and a positive `max_grad_norm=`")
    if max_physical_batch_size is not None and max_physical_batch_size < 1:
        raise InputError("give a `max_physical_batch_size=` of at least 1")
    _check(module, optimizer)

    spread = DistributedDataParallel | DifferentiallyPrivateDistributedDataParallel
    ranks = (
        data_loader._ranks if data_loader._ranks.count > 1 else Ranks(isinstance(module, spread))
    )
    if ranks.count > 1 and not isinstance(module, spread):
        raise InputError("the ranks share batches, so wrap the model in DistributedDataParallel")
    request = {
        "method": data_loader.method,
        "size": data_loader.batch_size,
        "epochs": epochs,
        "parameters": sum(parameter.numel() for parameter in module.parameters()),
        "clip": max_grad_norm,
        "noise": noise_multiplier,
        "epsilon": target_epsilon,
        "delta": target_delta,
    }
    # All that can refuse the model comes before the charge.
    wrapped = GradSampleModule(module, loss_reduction=loss_reduction)
    try:
        loader = PrivateLoader(data_loader, ranks, request, run, max_physical_batch_size)
    except BaseException:
        wrapped.to_standard_module()
        raise
    wrapped.forbid_grad_accumulation()
    if isinstance(module, DistributedDataParallel):
        # Its own averaging is of unclipped gradients, which the step replaces.
        module.require_backward_grad_sync = False
    if noise_multiplier == 0 or data_loader._seed is not None:
        warn("NOT PRIVATE: this trains without noise, or from a fixed seed")
    divisor = data_loader.batch_size if loss_reduction == "mean" else 1
    return wrapped, PrivateOptimizer(optimizer, loader._handover, max_grad_norm, divisor), loader


class PrivateLoader(IterableDataset[tuple[torch.Tensor, ...]]):
    """The samples that were paid for. Each is given once, for one step.

    Batches keep their padding, and the optimizer leaves it out. Leaving a loop early wastes
    nothing: the next pass takes the next sample.
    """

    terms: Json
    """The run's `method`, `sample_size`, `cap`, `steps` and the like."""
    epsilon: float
    """The ε that was charged, for all of its steps."""
    delta: float
    neighbours: str | None
    noise_multiplier: float
    steps_left: int

    def __init__(
        self, loader: Loader, ranks: Ranks, request: Json, run: str | None, piece: int | None
    ) -> None:
        vault, self._loader, self._ranks, self._process = loader.vault, loader, ranks, os.getpid()
        how = loader._memory, loader._threads, loader._scratch, loader._seed
        found, drawing = vault._drawing(loader._columns, *how)
        self._course = course = ranks.once(
            lambda: _native.Course(vault._native, to_json(request), run, drawing)
        )
        self._batches = course and Batches(found, course)
        self.terms, self.steps_left = self._ask(lambda it: (json.loads(it.terms()), it.left()))
        paid = self.terms["guarantee"] or {"epsilon": float("inf"), "delta": 0.0, "noise": 0.0}
        self.epsilon, self.delta, self.neighbours = (
            paid["epsilon"],
            paid["delta"],
            paid.get("neighbours"),
        )
        self.noise_multiplier = paid["noise"]
        self._rows = -(-(self.terms["cap"] or loader.batch_size) // ranks.count)
        self._piece = piece or self._rows
        self._handover = Handover(self._add_noise)

    def epsilon_so_far(self) -> float:
        """The ε of the steps so far. It is a guarantee only if they were not counted out by
        looking at the model. Otherwise `epsilon` is. Every rank must call it."""
        return self._ask(_native.Course.epsilon)

    def close(self) -> None:
        """Stops drawing, and saves a named run's remaining steps. Dropping it does so too."""
        if self._batches is not None:
            self._batches.close()

    def __len__(self) -> int:
        return len(self._loader) * -(-self._rows // self._piece)

    def __iter__(self) -> Iterator[tuple[torch.Tensor, ...]]:
        if os.getpid() != self._process:
            raise self._elsewhere()
        if self.steps_left == 0:
            raise BudgetError(
                f"all {self.terms['steps']} steps that this run paid for have been taken; "
                "to train on, call make_private for a new run"
            )
        self._handover.withdraw()
        return self._epoch()

    def __reduce__(self) -> tuple[Any, ...]:
        raise self._elsewhere()

    def _epoch(self) -> Iterator[tuple[torch.Tensor, ...]]:
        for _ in range(len(self._loader)):
            self._handover.check_used()
            rows = self._ranks.shard(functools.partial(next_rows, self._batches))
            self.steps_left = self.steps_left - 1 if rows else 0
            if not rows:
                return
            sample = self._handover.begin()
            for first in range(0, self._rows, self._piece):
                piece = [one[first : first + self._piece] for one in rows]
                self._handover.give(sample, piece[-1], last=first + self._piece >= self._rows)
                yield self._loader._tensors(piece)

    def _add_noise(self, sums: torch.Tensor) -> None:
        values: NDArray[np.float64] = sums.numpy()
        self._ranks.total(sums, lambda: self._course.add_noise(values) if self._course else None)

    def _ask(self, question: Callable[[_native.Course], T]) -> T:
        course: Any = self._course
        return self._ranks.share(lambda: question(course))

    @staticmethod
    def _elsewhere() -> InputError:
        return InputError(
            "a private loader belongs to the process that trains, where it already draws ahead; "
            "iterate over it there, without DataLoader workers"
        )


def _check(module: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    if any(hasattr(part, "autograd_grad_sample_hooks") for part in module.modules()):
        raise InputError("this model is private already; give its `to_standard_module()`")
    if isinstance(optimizer, PrivateOptimizer) or hasattr(optimizer, "original_optimizer"):
        raise InputError("this optimizer is private already; give its `original_optimizer`")
    if problems := ModuleValidator.validate(module) or GradSampleModule.validate(module):
        raise InputError(
            f"Opacus cannot find this model's per-example gradients: {problems[0]} "
            "opacus.validators.ModuleValidator.fix can replace such layers"
        )
    own = {id(parameter) for parameter in module.parameters()}
    if any(id(one) not in own for group in optimizer.param_groups for one in group["params"]):
        raise InputError("the optimizer has parameters that are not the model's; make it again")
