"""Writers with the methods of TensorBoard, MLflow and Weights & Biases. All go to `flare.log`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from _covey.session import Session
from nvflare.client.api import get_context, init, log

__all__ = ["MLflowWriter", "SummaryWriter", "WandBWriter", "get_context", "init", "log", "shutdown"]


def shutdown(ctx: Session | None = None) -> None:
    """Ends what `init` began for analytics alone, which leaves nothing to release."""
    if ctx:
        ctx.shutdown()


class _Writer:
    def __init__(self, ctx: Session | None = None) -> None:
        self.ctx = get_context(ctx)


class SummaryWriter(_Writer):
    def add_scalar(self, tag: str, scalar: Any, global_step: int | None = None, **_: Any) -> None:
        self.ctx.log(tag, scalar, "SCALAR", global_step)

    def add_scalars(
        self, tag: str, scalars: Mapping[str, Any], global_step: int | None = None, **_: Any
    ) -> None:
        self.ctx.log(tag, scalars, "SCALARS", global_step)

    def flush(self) -> None:
        """Nothing is held back."""


class WandBWriter(_Writer):
    def log(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self.ctx.log("metrics", metrics, "METRICS", step)


class MLflowWriter(_Writer):
    def log_metric(self, key: str, value: Any, step: int | None = None) -> None:
        self.ctx.log(key, value, "METRIC", step)

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self.ctx.log("metrics", metrics, "METRICS", step)

    def log_param(self, key: str, value: Any) -> None:
        self.ctx.log(key, value, "PARAMETER", None)

    def log_params(self, values: Mapping[str, Any]) -> None:
        self.ctx.log("params", values, "PARAMETERS", None)

    def log_text(self, text: str, artifact_file_path: str) -> None:
        self.ctx.log(artifact_file_path, text, "TEXT", None)

    def set_tag(self, key: str, tag: Any) -> None:
        self.ctx.log(key, tag, "TAG", None)

    def set_tags(self, tags: Mapping[str, Any]) -> None:
        self.ctx.log("tags", tags, "TAGS", None)
