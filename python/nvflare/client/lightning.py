"""`import nvflare.client.lightning as flare`: the Client API, and `patch` for a Trainer."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from pytorch_lightning import Callback  # type: ignore[import-not-found, unused-ignore]
from pytorch_lightning.loggers import Logger  # type: ignore[import-not-found, unused-ignore]

from _covey.lightning_algorithms import Algorithms
from nvflare import client
from nvflare.client import *  # noqa: F403
from nvflare.client.tracking import MLflowWriter


class FLCallback(Callback):  # type: ignore[misc, unused-ignore]
    """Loads the task's model before `validate` or `fit`, and sends the result after it."""

    def __init__(
        self, rank: int = 0, load_state_dict_strict: bool = True, update_fit_loop: bool = True
    ) -> None:
        client.init(rank)
        self._strict = load_state_dict_strict
        self._extends = update_fit_loop
        # The Trainer's max_epochs and max_steps as the script gave them: the share of one round.
        self._share: tuple[int, int] | None = None
        self._task: str | None = None
        self._model: client.FLModel | None = None
        self._metrics: dict[str, float] | None = None
        # The Trainer's global_step when the round's training began, while that lasts.
        self._first_step: int | None = None
        self._algorithms = Algorithms()

    def _load_task(self, trainer: Any, module: Any) -> None:
        if self._task is None:
            task, model = "other", None
            if trainer.is_global_zero and (model := client.receive()):
                task = "train" if client.is_train() else task
                task = "validate" if client.is_evaluate() else task
            self._task, self._model = trainer.strategy.broadcast((task, model))
        params = self._model and self._model.params
        if not params:
            return
        unknown = module.load_state_dict(params, strict=self._strict).unexpected_keys
        if len(unknown) == len(params):
            raise RuntimeError(f"The module has none of the model's tensors, such as {unknown[0]}.")

    def _finish(self, trainer: Any, result: client.FLModel) -> None:
        if trainer.is_global_zero:
            client.send(result)
        self._task = self._model = self._metrics = self._first_step = None

    def _allow_another_round(self, trainer: Any) -> None:
        """A Trainer counts on from one `fit` to the next, so its limits must move too."""
        epochs, steps = self._share = self._share or (trainer.max_epochs or -1, trainer.max_steps)
        if epochs > 0:
            trainer.fit_loop.max_epochs = trainer.current_epoch + epochs
        if steps > 0:
            trainer.fit_loop.epoch_loop.max_steps = trainer.global_step + steps

    def _rates_global_model(self, trainer: Any) -> bool:
        """Only a task's first `trainer.validate()` does. Inside `fit`, the model is local."""
        return self._metrics is None and trainer.state.fn == "validate"

    def on_validation_start(self, trainer: Any, module: Any) -> None:
        if self._rates_global_model(trainer):
            self._load_task(trainer, module)

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        if self._rates_global_model(trainer):
            self._metrics = {name: it.item() for name, it in trainer.callback_metrics.items()}
            if self._task == "validate":
                self._finish(trainer, client.FLModel(metrics=self._metrics))

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._load_task(trainer, module)
        if self._task != "train" or self._model is None:
            raise RuntimeError("trainer.fit() was called for a task that is not for training.")
        if self._metrics is None and client.get_config()["requires_metrics"]:
            raise RuntimeError(
                "train_with_evaluation needs the global model's metrics. "
                "Call trainer.validate() before trainer.fit()."
            )
        self._first_step = trainer.global_step
        self._algorithms.begin(trainer, module, self._model.meta)

    def on_before_optimizer_step(self, trainer: Any, module: Any, optimizer: Any, *_: Any) -> None:
        self._algorithms.before_step(optimizer)

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        self._algorithms.after_batch(module)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        meta = {
            "NUM_STEPS_CURRENT_ROUND": trainer.global_step - self._first_step,
            **getattr(module, "__fl_meta__", {}),
            **self._algorithms.finish(module),
        }
        result = client.FLModel(params=module.state_dict(), metrics=self._metrics, meta=meta)
        self._finish(trainer, result)
        trainer.num_sanity_val_steps = 0
        if self._extends:
            self._allow_another_round(trainer)


class _KeepOptimizers(Callback):  # type: ignore[misc, unused-ignore]
    """Each `fit` makes new optimizers and schedulers. They go on from where the last ones were."""

    def __init__(self) -> None:
        self._states: list[Any] = []

    @staticmethod
    def _holders(trainer: Any) -> list[Any]:
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        return [*trainer.optimizers, *schedulers, *filter(None, [trainer.scaler])]

    def on_train_start(self, trainer: Any, module: Any) -> None:
        for holder, state in zip(self._holders(trainer), self._states):
            holder.load_state_dict(state)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._states = copy.deepcopy([holder.state_dict() for holder in self._holders(trainer)])


def patch(
    trainer: Any,
    restore_state: bool = True,
    load_state_dict_strict: bool = True,
    update_fit_loop: bool = True,
) -> None:
    """Makes the Trainer's `validate` and `fit` take and answer tasks."""
    present = {type(callback) for callback in trainer.callbacks}
    if not any(issubclass(kind, FLCallback) for kind in present):
        callback = FLCallback(trainer.global_rank, load_state_dict_strict, update_fit_loop)
        trainer.callbacks.append(callback)
    if restore_state and _KeepOptimizers not in present:
        trainer.callbacks.append(_KeepOptimizers())


class logger(Logger):  # type: ignore[misc, unused-ignore]
    """A Lightning logger that passes metrics to `flare.log`, with `prefix-` before their names."""

    name = "nvflare"
    version = 0

    def __init__(self, prefix: str = "") -> None:
        super().__init__()
        self._prefix = prefix and f"{prefix}-"

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        writer = MLflowWriter()
        if writer.ctx.rank == "0":
            writer.log_metrics({self._prefix + name: it for name, it in metrics.items()}, step)

    def log_hyperparams(self, *_args: Any, **_kwargs: Any) -> None:
        """They are not recorded, as in NVFlare."""
