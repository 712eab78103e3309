"""Finds what a model does in PyTorch that its export will not do in Covey."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .errors import ExportError, users_traceback
from .examples import Example, outputs_of
from .gradients import visible_gradients
from .state import keeping_modes, keeping_values, same_values, tensors_of

_MOST_NAMED = 5
_WITH_TRAINING_FLAG = (
    functional.batch_norm,
    functional.dropout,
    functional.dropout1d,
    functional.dropout2d,
    functional.dropout3d,
)
_EVALUATED_AS_IN_PYTORCH = (nn.RNNBase, nn.MultiheadAttention)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _agree(a: torch.Tensor, b: torch.Tensor) -> bool:
    return a.shape == b.shape and torch.allclose(a, b, rtol=1e-3, atol=1e-4, equal_nan=True)


class _Hooks(TorchFunctionMode):
    """Notices hooks that `forward` puts on tensors."""

    found = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.found |= func is torch.Tensor.register_hook
        return func(*args, **(kwargs or {}))


class _WithoutDropout(TorchFunctionMode):
    """Switches off what Covey switches off when it evaluates."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is functional.scaled_dot_product_attention:
            if len(args) > 4:
                return func(*args[:4], 0.0, *args[5:], **kwargs)
            return func(*args, **{**kwargs, "dropout_p": 0.0})
        if func in _WITH_TRAINING_FLAG:
            call = inspect.signature(func).bind(*args, **kwargs).arguments
            if call.get("running_mean", True) is not None:
                return func(**{**call, "training": False})
        return func(*args, **kwargs)


class _MeanOfNoise(TorchDispatchMode):  # type: ignore[no-untyped-call]
    """Replaces random numbers by their mean, as Covey does when it evaluates."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        if name in ("rand", "rand_like"):
            return result.fill_(0.5)
        if name in ("randn", "randn_like"):
            return result.zero_()
        if name == "uniform_":
            return result.fill_(sum((*args[1:], *(0, 1)[len(args) - 1 :])) / 2)
        if name == "normal_":
            return result.fill_(args[1] if args[1:] else 0)
        if name in ("bernoulli", "bernoulli_"):
            chance = args[1] if args[1:] else 0.5 if name == "bernoulli_" else args[0]
            return result.copy_(torch.as_tensor(chance))
        return result


def _check_functions(output: torch.Tensor, kept: set[type]) -> None:
    """Refuses an `autograd.Function` that `visible_gradients` has not replaced."""
    pending, seen = [output.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        function = getattr(node, "_forward_cls", None)
        if function and function not in kept and not function.__module__.startswith("torch."):
            raise ExportError(
                f"the backward of {function.__name__} cannot be exported, since it does more than "
                "scale each element of one gradient. Write it with other operations and detach()."
            )
        pending += [earlier for earlier, _ in node.next_functions]


def _in_training(model: nn.Module, example: Example, notes: list[str]) -> None:
    with keeping_values(model), torch.random.fork_rng([]), visible_gradients() as kept:
        as_traced = outputs_of(example.call(model))[0]
    with keeping_values(model) as before:
        with _Hooks() as hooks:
            outputs = outputs_of(example.call(model))
        changed = [
            name
            for name, tensor in tensors_of(model).items()
            if name in before and not same_values(tensor, before[name])
        ]
    _check_functions(as_traced, kept)
    if not _agree(as_traced, outputs[0]):
        raise ExportError(
            "forward changes a tensor in place, through .data or detach() or under no_grad(), "
            "which no export records. Compute a new tensor instead."
        )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ExportError("it has no parameter with requires_grad=True, so nothing would train.")
    if len(outputs) > 1:
        notes.append(f"forward returns {len(outputs)} tensors, and the loss is taken on the first")

    norms = [it for it in model.modules() if isinstance(it, nn.modules.batchnorm._BatchNorm)]
    if any(it.momentum is None and it.training and it.track_running_stats for it in norms):
        raise ExportError("batch norm with momentum=None cannot be exported. Give it a number.")
    followed = {id(buffer) for module in norms for buffer in module.buffers(recurse=False)}
    tensors = tensors_of(model)
    if changed := [name for name in changed if id(tensors[name]) not in followed]:
        notes.append(
            f"forward changes {_listed(changed)} in PyTorch. In Covey, a forward pass keeps no "
            "changes but those to the statistics of batch norm"
        )
    hooked = [name for name, it in model.named_parameters() if it._backward_hooks]
    hooked += [
        name or "the model"
        for name, it in model.named_modules()
        if it._backward_hooks or it._backward_pre_hooks
    ]
    if hooked := hooked + ["a value in forward"] * hooks.found:
        notes.append(f"Covey does not run the backward hooks of {_listed(hooked)}")


def _in_evaluation(model: nn.Module, example: Example, notes: list[str]) -> None:
    """Covey evaluates with the graph that it trains, so other uses of `self.training` are lost."""
    with keeping_values(model), keeping_modes(model), torch.no_grad(), _MeanOfNoise():  # type: ignore[no-untyped-call]
        for module in model.modules():
            if isinstance(module, _EVALUATED_AS_IN_PYTORCH):
                module.training = False
        with torch.random.fork_rng([]), _WithoutDropout():
            in_covey = outputs_of(example.call(model))[0]
        model.eval()
        in_pytorch = outputs_of(example.call(model))[0]
    if not _agree(in_covey, in_pytorch):
        notes.append(
            "forward depends on self.training beyond dropout and batch norm. Covey tests with the "
            "branch for training and the mean of any noise, so its test metrics differ from "
            "PyTorch's after eval(). Training is not affected"
        )


def find_differences(model: nn.Module, example: Example, notes: list[str]) -> None:
    """Adds a note for each difference, or refuses a model whose gradient would be wrong."""
    try:
        _in_training(model, example, notes)
        _in_evaluation(model, example, notes)
    except ExportError:
        raise
    except Exception as error:
        raise ExportError(f"the model failed in training mode.\n{users_traceback(error)}") from None
