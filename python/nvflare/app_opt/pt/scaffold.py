"""The client's half of SCAFFOLD, with option II for the control variate.

Karimireddy et al., "SCAFFOLD: Stochastic Controlled Averaging for Federated Learning" (2020).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch.nn import Module

from _covey.wire import to_array

State = Mapping[str, torch.Tensor]


def get_lr_values(optimizer: torch.optim.Optimizer) -> list[float]:
    return [group["lr"] for group in optimizer.param_groups]


class Tensors:
    """Named tensors, with the methods that scripts would call on a module that held them."""

    def __init__(self, state: State) -> None:
        self.load_state_dict(state)

    def state_dict(self) -> dict[str, torch.Tensor]:
        return dict(self._state)

    def load_state_dict(self, state: State) -> None:
        self._state = {name: tensor.detach().clone() for name, tensor in state.items()}

    def to(self, device: Any) -> Tensors:
        self._state = {name: tensor.to(device) for name, tensor in self._state.items()}
        return self


def _trainable(model: Module) -> State:
    return {name: it for name, it in model.named_parameters() if it.requires_grad}


class PTScaffoldHelper:
    """Holds the control variates c and c_i. Buffers and frozen parameters are not corrected."""

    c_global: Tensors
    c_local: Tensors

    def __init__(self) -> None:
        self.cnt = 0
        self.c_delta_para: dict[str, Any] | None = None

    def init(self, model: Module) -> None:
        zeros = {name: torch.zeros_like(it) for name, it in model.named_parameters()}
        self.c_global, self.c_local = Tensors(zeros), Tensors(zeros)

    def load_global_controls(self, weights: Mapping[str, Any]) -> None:
        own = self.c_global.state_dict()
        if not own.keys() & weights.keys():
            raise RuntimeError(
                f"SCAFFOLD's controls are named like {next(iter(weights), None)}, "
                f"and the model's parameters like {next(iter(own), None)}. Use the same model."
            )
        for name, control in own.items():
            control.copy_(torch.as_tensor(weights.get(name, 0)))

    def get_params(self) -> tuple[State, State]:
        """Begins a round, and gives c and c_i."""
        self.cnt, self.c_delta_para = 0, None
        return self.c_global.state_dict(), self.c_local.state_dict()

    def model_update(
        self, model: Module, curr_lr: float, c_global_para: State, c_local_para: State
    ) -> None:
        """After each step of the optimizer: y <- y - lr * (c - c_i)."""
        for name, y in _trainable(model).items():
            y.detach().add_(c_global_para[name].to(y) - c_local_para[name].to(y), alpha=-curr_lr)
        self.cnt += 1

    def terms_update(
        self,
        model: Module,
        curr_lr: float,
        c_global_para: State,
        c_local_para: State,
        model_global: Module | Tensors,
    ) -> None:
        """After the round's K steps from x to y: c_i <- c_i - c + (x - y) / (K * lr)."""
        x, span = model_global.state_dict(), self.cnt * curr_lr
        if span <= 0:
            raise RuntimeError("SCAFFOLD needs a step with a learning rate above 0 in each round.")
        # A frozen parameter's control starts again from zero.
        updated = {name: torch.zeros_like(it) for name, it in c_local_para.items()}
        self.c_delta_para = {}
        for name, y in _trainable(model).items():
            own = c_local_para[name].to(y)
            updated[name] = own - c_global_para[name].to(y) + (x[name].to(y) - y.detach()) / span
            self.c_delta_para[name] = to_array(updated[name] - own, name)
        self.c_local.load_state_dict(updated)

    def get_delta_controls(self) -> dict[str, Any]:
        """The change of c_i, to be sent as `meta["scaffold_c_diff"]`."""
        if self.c_delta_para is None:
            raise ValueError("Call terms_update() before get_delta_controls().")
        return self.c_delta_para
