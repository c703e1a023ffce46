"""What a model has to be for its per-example gradients to be all that it learns from a row."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from opacus import GradSampleModule
from opacus.validators import ModuleValidator
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parallel import DistributedDataParallel

from .._errors import InputError

_FIX = "opacus.validators.ModuleValidator.fix can replace such layers"


def check(module: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    """All that can refuse a model comes before the charge."""
    if any(hasattr(part, "autograd_grad_sample_hooks") for part in module.modules()):
        raise InputError("this model is private already; give its `to_standard_module()`")
    if hasattr(optimizer, "original_optimizer"):
        raise InputError("this optimizer is private already; give its `original_optimizer`")
    for name, part in module.named_modules():
        # Opacus lets these pass when they are frozen, though they still mix rows and keep means.
        if isinstance(part, _BatchNorm) or getattr(part, "track_running_stats", False):
            raise InputError(f"{name or 'the model'}: {type(part).__name__} mixes rows; {_FIX}")
        if getattr(part, "max_norm", None) is not None:
            raise InputError(
                f"{name or 'the model'}: `max_norm` shows which rows were read; drop it"
            )
    if not module.training:
        raise InputError("the model is in evaluation mode; call its train() first")
    if getattr(module, "static_graph", False):
        raise InputError("a static graph averages unclipped gradients; drop `static_graph=`")
    if problems := ModuleValidator.validate(module) or GradSampleModule.validate(module):
        raise InputError(
            f"Opacus has no per-example gradients for this model: {problems[0]} {_FIX}"
        )
    held = {id(one) for group in optimizer.param_groups for one in group["params"]}
    if held - {id(one) for one in module.parameters()}:
        raise InputError("the optimizer has parameters that are not the model's; make it again")
    for name, parameter in module.named_parameters():
        if parameter.requires_grad and id(parameter) not in held:
            raise InputError(f"the optimizer lacks {name}; add it, or turn off its requires_grad")


class PrivateModule(GradSampleModule):  # type: ignore[misc]
    """Opacus's wrapper. It also keeps a batch from reaching the model by any way but the step."""

    def __init__(self, module: nn.Module, loss_reduction: str) -> None:
        super().__init__(module, loss_reduction=loss_reduction)
        self.forbid_grad_accumulation()
        # Opacus needs these hooks on the first layer too, whose input has no gradient.
        warnings.filterwarnings("ignore", "Full backward hook is firing")
        self._before: tuple[list[int], list[torch.Tensor]] = [], []
        # The plain gradient is unclipped, and any other optimizer would step on it.
        self.undo: list[Callable[[], None]] = [
            one.register_post_accumulate_grad_hook(_drop_gradient).remove
            for one in module.parameters()
            if one.requires_grad
        ]
        for part in module.modules():
            # Opacus's hooks fail on an output that is changed in place.
            if getattr(part, "inplace", False) is True:
                setattr(part, "inplace", False)  # noqa: B010
        if isinstance(module, DistributedDataParallel):
            # Its own averaging is of unclipped gradients, which the step replaces.
            module.require_backward_grad_sync = False

    def to_standard_module(self) -> Any:
        self._forget()
        while self.undo:
            self.undo.pop()()
        if isinstance(self._module, DistributedDataParallel):
            self._module.require_backward_grad_sync = True
        return super().to_standard_module()

    def begin_batch(self) -> None:
        self._forget()
        self._before = self._versions(), [buffer.clone() for buffer in self.buffers()]

    def check_unchanged(self) -> None:
        """What a forward pass writes to the model has had no noise."""
        versions, copies = self._before
        pairs = list(zip(self.named_buffers(), copies, strict=False))
        changed = [name for (name, now), then in pairs if not _equal(now, then)]
        if changed or len(copies) != len(list(self.buffers())) or versions != self._versions():
            for (_, now), then in pairs:
                now.data = then
            raise InputError(
                f"{changed[0] if changed else 'a parameter'} changed between the batch and its "
                "step, which would not be private; let only the optimizer change the model"
            )

    def __getstate__(self) -> Any:
        self._forget()
        return super().__getstate__() | {"undo": [], "_before": ([], [])}

    def _forget(self) -> None:
        """A pass without a step leaves rows in the model, and so in anything saved from it."""
        for part in self.modules():
            vars(part).pop("activations", None)
            vars(part).pop("max_batch_len", None)
        for parameter in self.parameters():
            if hasattr(parameter, "grad_sample"):
                vars(parameter).pop("_current_grad_sample", None)
                vars(parameter).update(grad_sample=None, _forward_counter=0)

    def _versions(self) -> list[int]:
        return [parameter._version for parameter in self.parameters()]


def _drop_gradient(parameter: torch.Tensor) -> None:
    parameter.grad = None


def _equal(now: torch.Tensor, then: torch.Tensor) -> bool:
    return now.shape == then.shape and bool(((now == then) | (now != now) & (then != then)).all())
