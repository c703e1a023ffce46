"""Ties a model and its optimizer to samples that have been paid for."""

import atexit
import functools
import json
import os
import weakref
from collections.abc import Callable, Iterator, Sized
from typing import Any, Literal, TypeVar, overload

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import IterableDataset

from .. import _native
from .._arguments import Json, count, to_json
from .._errors import BudgetError, InputError, warn
from ._loader import Loader, PaidSteps, next_rows
from ._marks import counts
from ._module import PARALLEL, PrivateModule, check, release
from ._optimizer import Handover, PrivateOptimizer
from ._ranks import Ranks, Rows
from ._run import Run

T = TypeVar("T")

_loaders: "weakref.WeakSet[PrivateLoader]" = weakref.WeakSet()


@overload
def make_private(
    module: nn.Module,
    optimizer: torch.optim.Optimizer,
    data_loader: Loader,
    *,
    loss: Callable[..., T],
    epochs: int,
    max_grad_norm: float,
    target_delta: float,
    target_epsilon: float | None = None,
    noise_multiplier: float | None = None,
    run: str | None = None,
    max_physical_batch_size: int | None = None,
    loss_reduction: Literal["mean", "sum"] = "mean",
) -> tuple[nn.Module, PrivateOptimizer, Callable[..., T], "PrivateLoader"]: ...


@overload
def make_private(
    module: nn.Module,
    optimizer: torch.optim.Optimizer,
    data_loader: Loader,
    *,
    loss: None = None,
    epochs: int,
    max_grad_norm: float,
    target_delta: float,
    target_epsilon: float | None = None,
    noise_multiplier: float | None = None,
    run: str | None = None,
    max_physical_batch_size: int | None = None,
    loss_reduction: Literal["mean", "sum"] = "mean",
) -> tuple[nn.Module, PrivateOptimizer, "PrivateLoader"]: ...


def make_private(
    module: nn.Module,
    optimizer: torch.optim.Optimizer,
    data_loader: Loader,
    *,
    loss: Callable[..., Any] | None = None,
    epochs: int,
    max_grad_norm: float,
    target_delta: float,
    target_epsilon: float | None = None,
    noise_multiplier: float | None = None,
    run: str | None = None,
    max_physical_batch_size: int | None = None,
    loss_reduction: Literal["mean", "sum"] = "mean",
) -> tuple[Any, ...]:
    """Charges the vault's budget for all `epochs`, and gives the model, the optimizer, the `loss`
    if there is one, and the loader to train with. A run that takes no step gets its charge back.

    The loss must be the plain mean or sum, as `loss_reduction` says, of each row's own loss. It may
    take the model's output, or take the batch and call the model itself. The model and `loss` are
    probed on made-up rows, and refused if they mix rows. Other code in the loop is probed only as
    far as it can be followed.

    Give `target_epsilon` or `noise_multiplier`. A multiplier of 0 charges nothing and is not
    private. A `run` that has a name is charged once: the same call later goes on with its
    remaining steps. `max_physical_batch_size` hands each sample over in pieces, to save memory.
    """
    if not isinstance(data_loader, Loader):
        raise InputError("the accountant covers only its own samples; give a veildraw.torch.Loader")
    if (target_epsilon is None) == (noise_multiplier is None):
        raise InputError("give exactly one of `target_epsilon=` and `noise_multiplier=`")
    if loss_reduction not in ("mean", "sum") or not 0 < max_grad_norm < float("inf"):
        raise InputError("give a `loss_reduction=` of mean or sum, and a positive `max_grad_norm=`")
    piece = max_physical_batch_size
    piece = None if piece is None else count("max_physical_batch_size", piece)
    module = release(module)
    if isinstance(optimizer, PrivateOptimizer):
        optimizer = optimizer._released()
    check(module, optimizer, loss)

    is_parallel = isinstance(module, PARALLEL)
    if not is_parallel and dist.is_initialized() and dist.get_world_size() > 1:
        if data_loader._shard:
            raise InputError(
                "the ranks share batches, so wrap the model in DistributedDataParallel"
            )
        warn("the model is not a DistributedDataParallel, so each rank pays for a run of its own")
    ranks = Ranks(is_parallel)
    request = {
        "method": data_loader.method,
        "size": data_loader.batch_size,
        "epochs": count("epochs", epochs),
        "parameters": sum(parameter.numel() for parameter in module.parameters()),
        "clip": max_grad_norm,
        "noise": noise_multiplier,
        "epsilon": target_epsilon,
        "delta": target_delta,
    }
    # The noise is scaled to rank 0's clip.
    if not ranks.agree(to_json([request, run, piece, loss_reduction])):
        raise InputError("the ranks gave make_private different arguments; give each the same")
    wrapped = PrivateModule(module, loss_reduction, loss)
    try:
        loader = PrivateLoader(data_loader, ranks, wrapped, request, run, piece)
    except BaseException:
        wrapped.to_standard_module()
        raise
    if noise_multiplier == 0:
        warn("NOT PRIVATE: this trains without noise")
    divisor = data_loader.batch_size if loss_reduction == "mean" else 1
    private = PrivateOptimizer(
        optimizer, loader._handover, loader.noise_multiplier, max_grad_norm, divisor
    )
    if loss is None:
        return wrapped, private, loader
    return wrapped, private, loader._handover.guard.loss, loader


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
    unit: str
    neighbours: str | None
    noise_multiplier: float
    steps_left: int
    batch_size: int
    dataset: Sized

    def __init__(
        self,
        loader: Loader,
        ranks: Ranks,
        module: PrivateModule,
        request: Json,
        run: str | None,
        piece: int | None,
    ) -> None:
        self._loader = loader
        self._ranks = ranks
        self.batch_size = loader.batch_size
        self.dataset = loader.dataset
        self._is_abandoned = False
        guard = module.guard
        assert guard is not None
        self._steps = _pay(ranks, lambda: loader._pay(request, run))
        self._run = Run(self._steps, loader._found, guard)
        module.run = self._run
        guard.on_failure = self._run.fail
        # At exit this has to come before Ray shuts down, which `finalize` alone would come after.
        atexit.register(weakref.finalize(self, _end_unasked, self._run))
        terms, self.steps_left = self._ask(lambda it: (it.terms(), it.left()))
        self.terms = json.loads(terms)
        paid = self.terms["guarantee"] or {"epsilon": float("inf"), "delta": 0.0, "noise": 0.0}
        self.unit = self.terms["unit"]
        self.epsilon, self.delta, self.neighbours = (
            paid["epsilon"],
            paid["delta"],
            paid.get("neighbours"),
        )
        self.noise_multiplier = paid["noise"]
        self._run.is_charged = self.terms["guarantee"] is not None
        self._rows = -(-(self.terms["cap"] or loader.batch_size) // ranks.count)
        self._piece = piece or self._rows
        noise = _native.Noise(terms, self.steps_left, loader._seed)
        add_noise = functools.partial(_add_noise, ranks, noise, self._run)
        self._handover = Handover(add_noise, module, guard, self._run)
        _loaders.add(self)

    def epsilon_so_far(self) -> float:
        """The ε of the steps so far. It is a guarantee only if they were not counted out by
        looking at the model. Otherwise `epsilon` is. Every rank must call it."""
        return self._ask(lambda it: it.epsilon())

    def close(self) -> None:
        """Stops drawing, and saves a named run's remaining steps. A run that has taken no step
        gets its charge back. Dropping the loader does the same."""
        self._run.end()

    def __len__(self) -> int:
        return len(self._loader) * -(-self._rows // self._piece)

    def __iter__(self) -> Iterator[tuple[torch.Tensor, ...]]:
        if not self._run.is_ours:
            raise _elsewhere()
        if self.steps_left == 0:
            raise BudgetError(
                f"all {self.terms['steps']} steps that this run paid for have been taken; "
                "to train on, call make_private for a new run"
            )
        return self._epoch(self._handover.begin_loop())

    def __reduce__(self) -> tuple[Any, ...]:
        raise _elsewhere()

    def _epoch(self, loop: int) -> Iterator[tuple[torch.Tensor, ...]]:
        with self._run.reporting():
            self._handover.check_turn(loop)
        self._is_abandoned = False
        for _ in range(len(self._loader)):
            with self._run.reporting():
                self._run.check_open()
                rows = self._ranks.shard(self._next)
            self.steps_left = self.steps_left - 1 if rows else 0
            if not rows:
                return
            for first in range(0, self._rows, self._piece):
                piece = [one[first : first + self._piece] for one in rows]
                batch = self._loader._tensors(piece)
                last = first + self._piece >= self._rows
                self._handover.give(batch, piece[-1], first=first == 0, last=last)
                failures = counts.failures
                try:
                    yield batch
                except GeneratorExit:
                    self._leave(loop, has_failed=counts.failures != failures)
                    raise
                with self._run.reporting():
                    self._handover.check_turn(loop)

    def _leave(self, loop: int, *, has_failed: bool) -> None:
        """The loop was left. Python does not say whether by an exception or by a `break`, after
        which the run may go on. But a failed operation on the batch points to the first."""
        if loop != self._handover.loop or not self._run.is_ours:
            return
        self._is_abandoned = True
        if has_failed and not self._run.has_stepped:
            _end_unasked(self._run, after_failure=True)
        elif not self._handover.guard.has_batch:
            try:
                self._handover.guard.check_loop()
            except InputError as error:
                # Nothing could catch it here.
                warn(str(error))

    def _next(self) -> Rows | None:
        """In the data's order, one more record would move all later rows to another position, and
        so change the dropout and augmentation that a known seed gives them."""
        rows = next_rows(self._run)
        if rows is None:
            return None
        seed, size = self._loader._seed, 8 * len(rows[-1])
        random = (
            os.urandom if seed is None else np.random.default_rng([seed, self.steps_left]).bytes
        )
        order = np.frombuffer(random(size), np.uint64).argsort()
        return [one[order] for one in rows]

    def _ask(self, question: Callable[[PaidSteps], T]) -> T:
        steps: Any = self._steps
        return self._ranks.share(lambda: question(steps))


def _pay(ranks: Ranks, pay: Callable[[], PaidSteps]) -> PaidSteps | None:
    """A notebook still holds the run that failed while it makes the next. If the budget is short,
    runs that were left at their first batch give theirs back."""
    try:
        return ranks.once(pay)
    except BudgetError:
        runs = [one._run for one in _loaders if one._is_abandoned]
        failed = [run for run in runs if not run.has_stepped and run.outcome is None]
        if ranks.share(lambda: not failed):
            raise
    for run in failed:
        _end_unasked(run)
    return ranks.once(pay)


def _end_unasked(run: Run, *, after_failure: bool = False) -> None:
    """There is no error at hand to say what became of a failed run's charge, so this warns."""
    if run.outcome is None:
        run.end(after_failure=after_failure)
        if run.outcome and run.is_charged and run.has_begun and not run.has_stepped:
            warn(f"a private run was left before its first step. {run.outcome}")


def _add_noise(ranks: Ranks, noise: _native.Noise, run: Run, sums: torch.Tensor) -> None:
    if not run.is_ours:
        raise InputError("this batch belongs to the parent process, and would repeat here")

    def add() -> None:
        run.begin_step()
        noise.add(sums.numpy())

    # Rank 0 adds the noise only once every rank's sum has come. Until then a failure costs nothing.
    ranks.total(sums, add)
    run.begin_step()


def _elsewhere() -> InputError:
    return InputError(
        "a private loader belongs to the process that trains, where it already draws ahead; "
        "iterate over it there, without DataLoader workers"
    )
