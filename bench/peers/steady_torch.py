"""PyTorch's training for steady_rounds.py, with the data in memory and channels last."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from exchange import SETTINGS
from steady_models import NETWORKS
from steady_rounds import Array, Weights
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.functional import cross_entropy

AXES = {4: (0, 2, 3, 1)}

#: How many clients `vmap` trains at once, for the networks that it makes faster.
TOGETHER = {"logistic": 500}


def tensors_of(weights: Weights) -> list[Tensor]:
    """In the same memory, with PyTorch's order of axes."""
    tensors = map(torch.from_numpy, weights.values())
    return [it.permute(0, 3, 1, 2) if it.ndim == 4 else it for it in tensors]


def train(x: Array, y: Array, order: Array, model: Weights, total: Weights) -> Iterator[None]:
    # Gradients that fade along a sequence would otherwise slow the LSTM. JAX does the same.
    torch.set_flush_denormal(True)
    inputs, labels = torch.from_numpy(x), torch.from_numpy(y)
    if inputs.ndim == 4:
        inputs = inputs.contiguous(memory_format=torch.channels_last)
    network: nn.Module = NETWORKS[SETTINGS["network"]]()
    together = min(TOGETHER.get(SETTINGS["network"], 1), order.shape[1])
    starts, sums = tensors_of(model), tensors_of(total)

    forward: Callable[[Tensor], Tensor] = network
    if together > 1:
        state = {
            name: torch.empty(together, *it.shape, requires_grad=True) for name, it in model.items()
        }
        forward = partial(vmap(partial(functional_call, network)), state)
    else:
        network.to(memory_format=torch.channels_last)
        state = network.state_dict(keep_vars=True)
    weights = [state[name].detach() for name in model]
    parameters = [it for it in state.values() if it.requires_grad]

    def step(rows: Tensor) -> None:
        logits = forward(inputs[rows])
        loss = cross_entropy(logits.flatten(0, -2), labels[rows.flatten()], reduction="sum")
        gradients = torch.autograd.grad(loss, parameters)
        with torch.no_grad():
            # One pass over each tensor, as in fused SGD, which measured no faster.
            torch._foreach_add_(parameters, gradients, alpha=-SETTINGS["lr"] / rows.shape[-1])

    for clients in order:
        for i, group in enumerate(torch.split(torch.tensor(clients, dtype=torch.long), together)):
            torch._foreach_copy_(weights, starts)
            for rows in group.transpose(0, 1).squeeze(1):
                step(rows)
            trained = [it.sum(0) for it in weights] if together > 1 else weights
            (torch._foreach_add_ if i else torch._foreach_copy_)(sums, trained)
        yield
