"""Puts a model in the state in which it trains, and leaves the caller's model as it was."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator

import torch
from torch import nn

_MODAL = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm)


def tensors_of(model: nn.Module) -> dict[str, torch.Tensor]:
    """Parameters and buffers, under all of their names."""
    return {
        **dict(model.named_parameters(remove_duplicate=False)),
        **dict(model.named_buffers(remove_duplicate=False)),
    }


def plain(model: nn.Module, notes: list[str]) -> nn.Module:
    """The model without the wrapper of `torch.compile`, in float32 on the processor."""
    model = getattr(model, "_orig_mod", model)
    if isinstance(model, nn.DataParallel):
        model = model.module
        notes.append("DataParallel is left out, so the results are for the module inside it")
    tensors = tensors_of(model).values()
    if not any(it.is_floating_point() for it in model.parameters() if it.dtype != torch.float32):
        return model if all(it.is_cpu for it in tensors) else copy.deepcopy(model).cpu()
    notes.append("its parameters are converted to float32, in which Covey trains")
    return copy.deepcopy(model).cpu().float()


@contextlib.contextmanager
def keeping_modes(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    try:
        yield
    finally:
        # A model's own `train` may do more than set the flags.
        if model.training != modes[0][1]:
            model.train(modes[0][1])
        for module, training in modes:
            module.training = training


@contextlib.contextmanager
def keeping_values(model: nn.Module) -> Iterator[dict[str, torch.Tensor]]:
    """Gives the tensors' present values, and puts them back at the end."""
    saved = {name: tensor.detach().clone() for name, tensor in tensors_of(model).items()}
    try:
        yield saved
    finally:
        for name, tensor in tensors_of(model).items():
            if name in saved and not same_values(tensor, saved[name]):
                tensor.data = saved[name]


def same_values(a: torch.Tensor, b: torch.Tensor) -> bool:
    return a.shape == b.shape and (torch.equal(a, b) or bool(((a == b) | a.isnan()).all()))


def start_training(model: nn.Module, notes: list[str]) -> None:
    """Calls `train()`. Layers in eval mode stay so, unless the whole model is in that mode."""
    was_training = model.training
    resting = [module for module in model.modules() if was_training and not module.training]
    model.train()
    for module in resting:
        module.training = False
    active = (it for it in model.modules() if isinstance(it, _MODAL) and it.training)
    if not was_training and any(getattr(module, "p", 1) > 0 for module in active):
        notes.append(
            "the whole model was in eval mode, so Covey has called train() on it. To keep a "
            "layer in eval mode, call train() on the model and then eval() on that layer"
        )
