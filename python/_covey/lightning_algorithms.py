"""FedProx and SCAFFOLD for a patched Lightning Trainer. A task's meta switches each on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch

from nvflare.app_opt.pt.scaffold import PTScaffoldHelper, Tensors


def _only_optimizer(name: str, trainer: Any, module: Any) -> Any:
    """Both algorithms must see each step, with gradients that have not been scaled."""
    lacks = None
    if not module.automatic_optimization:
        lacks = "automatic optimization"
    elif trainer.precision not in ("32-true", "64-true", "bf16-mixed"):
        lacks = f"a precision of 32, 64 or bf16-mixed, not {trainer.precision}"
    elif len(trainer.optimizers) != 1 or isinstance(trainer.optimizers[0], torch.optim.LBFGS):
        lacks = "exactly one optimizer, which is not LBFGS"
    if lacks:
        raise RuntimeError(
            f"{name} in a patched Trainer needs {lacks}. Change that, or apply {name} in a script "
            "that calls flare.receive() and flare.send() itself."
        )
    return trainer.optimizers[0]


def _learning_rate(optimizer: Any) -> float:
    rates = {float(group["lr"]) for group in optimizer.param_groups}
    if len(rates) != 1:
        raise RuntimeError(f"SCAFFOLD needs one learning rate for all groups, not {sorted(rates)}.")
    return rates.pop()


class Algorithms:
    def __init__(self) -> None:
        self._mu = 0.0
        # Each trained parameter, with its value in the global model.
        self._anchors: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._scaffold: PTScaffoldHelper | None = None
        self._controls: Any = None
        self._start = Tensors({})
        # The learning rate of each of the round's steps.
        self._rates: list[float] = []

    def begin(self, trainer: Any, module: Any, meta: Mapping[str, Any]) -> None:
        """The module holds the global model."""
        self._mu = meta.get("fedprox_mu") or 0.0
        if self._mu:
            groups = _only_optimizer("FedProx", trainer, module).param_groups
            trained = (it for group in groups for it in group["params"] if it.requires_grad)
            self._anchors = [(it, it.detach().clone()) for it in trained]
        if "scaffold_c_global" in meta:
            _only_optimizer("SCAFFOLD", trainer, module)
            if self._scaffold is None:
                self._scaffold = PTScaffoldHelper()
                self._scaffold.init(module)
            self._scaffold.load_global_controls(meta["scaffold_c_global"])
            self._controls = self._scaffold.get_params()
            self._start = Tensors(dict(module.named_parameters()))

    def before_step(self, optimizer: Any) -> None:
        for parameter, anchor in self._anchors:
            drift = parameter.detach() - anchor
            if parameter.grad is None:
                parameter.grad = drift * self._mu
            else:
                parameter.grad.add_(drift, alpha=self._mu)
        if self._controls:
            self._rates.append(_learning_rate(optimizer))

    def after_batch(self, module: Any) -> None:
        # While gradients accumulate, a batch ends without a step.
        if self._scaffold and len(self._rates) > self._scaffold.cnt:
            self._scaffold.model_update(module, self._rates[-1], *self._controls)

    def finish(self, module: Any) -> dict[str, Any]:
        """What the result's meta must have."""
        meta = {}
        if self._scaffold and self._controls:
            mean_rate = sum(self._rates) / max(1, len(self._rates))
            c_global, c_local = self._controls
            self._scaffold.terms_update(module, mean_rate, c_global, c_local, self._start)
            meta["scaffold_c_diff"] = self._scaffold.get_delta_controls()
        self._anchors, self._controls, self._start, self._rates = [], None, Tensors({}), []
        return meta
