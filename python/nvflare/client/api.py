"""The Client API. Every `ctx` is what `init` returned, and may be left out."""

from __future__ import annotations

import logging
import os
from typing import Any

from _covey.session import Session
from nvflare.apis.analytix import AnalyticsDataType
from nvflare.app_common.abstract.fl_model import FLModel

# What `init` returned. NVFlare's integrations, such as that for Hugging Face, read it by this name.
default_context: Session | None = None


def init(rank: str | int | None = None, config_file: str | None = None) -> Session:
    """Call it first. Of a site's processes, only rank 0 (default: $RANK, else 0) gets tasks."""
    global default_context
    if default_context is None:
        # Scripts count on NVFlare having set up logging. This yields to a script's own set-up.
        logging.basicConfig(level=logging.INFO, format="%(name)s - %(levelname)s - %(message)s")
        default_context = Session(os.environ.get("RANK", "0") if rank is None else str(rank))
    return default_context


def get_context(ctx: Session | None = None) -> Session:
    session = ctx or default_context
    if session is None:
        raise RuntimeError("Call flare.init() before the rest of the Client API.")
    return session


def is_running(ctx: Session | None = None) -> bool:
    """Waits for a task, and is false if the job ends instead."""
    return get_context(ctx).is_running()


def receive(timeout: float | None = None, ctx: Session | None = None) -> FLModel | None:
    """The task's model, the same one until `send`; None once the job has ended.

    Waiting takes no simulated time, so `timeout` never runs out.
    """
    return get_context(ctx).receive()


def send(model: FLModel, clear_cache: bool = True, ctx: Session | None = None) -> None:
    """Answers the task. Without `clear_cache`, it stays the current one until `clear`."""
    if not isinstance(model, FLModel):
        raise TypeError(f"flare.send() takes an FLModel, not a {type(model).__name__}.")
    get_context(ctx).send(model, clear_cache)


def clear(ctx: Session | None = None) -> None:
    """Forgets the model that was received."""
    get_context(ctx).clear()


def shutdown(ctx: Session | None = None) -> None:
    """Takes no more tasks in this process."""
    get_context(ctx).shutdown()


def system_info(ctx: Session | None = None) -> dict[str, str]:
    """`site_name` and `job_id`."""
    return get_context(ctx).system_info()


def get_config(ctx: Session | None = None) -> dict[str, Any]:
    """`system_info()`, and the executor's settings under `TASK_EXCHANGE`."""
    return get_context(ctx).config


def get_site_name(ctx: Session | None = None) -> str:
    return system_info(ctx)["site_name"]


def get_job_id(ctx: Session | None = None) -> str:
    return system_info(ctx)["job_id"]


def get_task_name(ctx: Session | None = None) -> str:
    return get_context(ctx).task_name("get_task_name")


def _is_task(key: str, asker: str, ctx: Session | None) -> bool:
    name: str = get_config(ctx)["TASK_EXCHANGE"][key]
    return get_context(ctx).task_name(asker) == name


def is_train(ctx: Session | None = None) -> bool:
    return _is_task("train_task_name", "is_train", ctx)


def is_evaluate(ctx: Session | None = None) -> bool:
    return _is_task("eval_task_name", "is_evaluate", ctx)


def is_submit_model(ctx: Session | None = None) -> bool:
    return _is_task("submit_model_task_name", "is_submit_model", ctx)


def log(
    key: str, value: Any, data_type: AnalyticsDataType, ctx: Session | None = None, **kwargs: Any
) -> None:
    """Records a value, at the step `global_step` if that is given."""
    get_context(ctx).log(key, value, AnalyticsDataType(data_type).value, kwargs.get("global_step"))
