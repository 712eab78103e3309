"""Makes the control of gradients visible in the exported graph.

The exporter keeps only values. Here `detach`, `.data` and `no_grad` become one operator that stops
the gradient, and an elementwise `autograd.Function` becomes arithmetic that has its gradient.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch.autograd import Function
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.checkpoint import CheckpointFunction

from .errors import ExportError

_DATA: Any = torch.Tensor.data
_DETACHING = (torch.Tensor.detach, torch.detach, _DATA.__get__)
_SET_DATA = _DATA.__set__


@torch.library.custom_op("covey::detach", mutates_args=())
def stop(x: torch.Tensor) -> torch.Tensor:
    return x.clone()


stop.register_fake(torch.empty_like)
stop.register_autograd(lambda _, gradient: torch.zeros_like(gradient))


def _is_float(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and value.is_floating_point()


def _stopped(value: Any) -> Any:
    return stop(value).detach() if _is_float(value) else value


class _Stops(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _DETACHING:
            return _stopped(args[0].detach())
        if func == _SET_DATA:
            raise ExportError(
                "forward assigns to a tensor's .data, which no export records. For a value y with "
                "the gradient of x, write x + (y - x).detach()."
            )
        result = func(*args, **(kwargs or {}))
        if torch.is_grad_enabled():
            return result
        # An operation in place returns its operand, which must stay the same tensor.
        operands = {id(it) for it in tree_leaves((args, kwargs)) if _is_float(it)}
        if not operands or not any(map(_is_float, tree_leaves(result))):
            return result
        return tree_map(lambda it: it if id(it) in operands else _stopped(it), result)


class _Context:
    """Stands in for the `ctx` of an `autograd.Function`."""

    def __init__(self, args: tuple[Any, ...]) -> None:
        self.needs_input_grad = (True, *(False for _ in args[1:]))

    def save_for_backward(self, *tensors: torch.Tensor) -> None:
        self.saved_tensors = tensors


def _elementwise(function: Any, forward: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """The function's value with the gradient `backward(1) * g`, or None if that is not its own."""
    x, context = args[0], _Context(args)

    def backward(gradient: torch.Tensor) -> Any:
        gradients = function.backward(context, gradient)
        return gradients[0] if isinstance(gradients, tuple) else gradients

    if not _is_float(x) or any(_is_float(it) and it.requires_grad for it in args[1:]):
        return None
    if function.setup_context is Function.setup_context:
        y = forward(context, x.detach(), *args[1:])
    else:
        y = forward(x.detach(), *args[1:])
        function.setup_context(context, (x.detach(), *args[1:]), y)
    if not _is_float(y) or y.shape != x.shape:
        return None
    factor = backward(torch.ones_like(x))
    # Values can be compared only in the run that comes before the export.
    for scale in () if torch.compiler.is_compiling() else (1e-3, 1e3):
        gradient = scale * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
        if not torch.allclose(backward(gradient.clone()), factor * gradient, 1e-4, scale * 1e-6):
            return None
    return y.detach() + (x - x.detach()) * factor.detach()


def _users_functions(base: Any = Function) -> Iterator[Any]:
    for function in base.__subclasses__():
        if not function.__module__.startswith("torch."):
            yield function
        yield from _users_functions(function)


def _checkpointed(context: Any, run: Callable[..., Any], _: bool, *args: Any) -> Any:
    with torch.enable_grad():
        return run(*args)


@contextlib.contextmanager
def visible_gradients() -> Iterator[set[type]]:
    """Gives the set of those `autograd.Function`s whose gradient has been kept in every call."""
    kept: set[type] = set()
    lost: set[type] = set()

    def replacement(function: Any, forward: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(forward)
        def forward_with_gradient(*args: Any) -> Any:
            takes_context = function.setup_context is Function.setup_context
            with torch.enable_grad(), contextlib.suppress(AttributeError):
                y = _elementwise(function, forward, args[takes_context:])
                if y is not None:
                    kept.update({function} - lost)
                    return y
            lost.add(function)
            kept.discard(function)
            return forward(*args)

        return forward_with_gradient

    forwards = {it: replacement(it, it.forward) for it in _users_functions()}
    with contextlib.ExitStack() as stack:
        for function, forward in {**forwards, CheckpointFunction: _checkpointed}.items():
            stack.enter_context(mock.patch.object(function, "forward", staticmethod(forward)))
        stack.enter_context(_Stops())
        yield kept
