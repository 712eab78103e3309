from __future__ import annotations

import json
import os
import re
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from covey import _notebook, _torch
from covey._call import call
from covey._errors import CoveyError, InputError
from covey._result import Result, read_result

StrPath = str | os.PathLike[str]


def _snake_case(name: str) -> str:
    return re.sub("[A-Z]", lambda letter: f"_{letter[0].lower()}", name)


def _export(job: Any, folder: Path) -> tuple[Path, int | None]:
    """Writes an NVFlare recipe or FedJob. Gives its folder, and the clients that it needs."""
    export = getattr(job, "export_job", None) or getattr(job, "export", None)
    if not callable(export):
        raise InputError(
            "job: must be a job's folder, a job.py, a bundled job's name, or an NVFlare recipe or "
            f"FedJob, and is of type {type(job).__name__}."
        )
    export(str(folder))
    path = next(folder.glob("*/meta.json"))
    meta = json.loads(path.read_text(encoding="utf-8"))
    for_all = any("@ALL" in sites for sites in meta["deploy_map"].values())
    return path.parent, max(meta.get("min_clients", 0), 2) if for_all else None


def simulate(
    job: StrPath | Any,
    *,
    n_clients: int | None = None,
    clients: str | Sequence[str] | None = None,
    set: Mapping[str, Any] | None = None,
    args: Sequence[StrPath | int | float] | None = None,
    workspace: StrPath | None = None,
    seed: int | None = None,
    threads: int | None = None,
    gpu: str | int | None = None,
    max_clients: int | None = None,
    aggregate: Literal["auto", "webgpu", "cpu"] | None = None,
    end_run_for_all: bool | None = None,
    task_timeout: float | None = None,
    resume: bool | None = None,
    python: StrPath | None = None,
    nats: str | None = None,
    progress: bool | Callable[[dict[str, Any]], None] = True,
) -> Result:
    """Runs a job, as `covey simulate` does with the flags of the same names.

    Args:
        job: A job's folder, a `job.py`, a bundled job's name, or an NVFlare recipe or FedJob.
        set: New values for the job's variables. `model` may be a `torch.nn.Module`, its class,
            or a function that returns one.
        args: The command-line arguments of a `job.py`.
        python: The Python for the job's scripts and classes. Default: this one.
        progress: Whether to show the rounds, or a function to call after each in place of that.

    Raises:
        InputError: The arguments or the job are invalid. Nothing has been written.
        RunError: The run failed. Its workspace has the logs.
        KeyboardInterrupt: The run has stopped, and goes on with `resume=True`.
    """
    if isinstance(args, str):
        raise InputError(f"args: must be a list of words, such as {args.split()!r}.")
    model = set.get("model") if isinstance(set, Mapping) else None
    if set and callable(model):
        set = {**set, "model": _torch.setting_for(model)}
    options = {
        "job": job,
        "nClients": n_clients,
        "clients": clients,
        "set": set,
        "args": None if args is None else [str(arg) for arg in args],
        "workspace": workspace,
        "seed": seed,
        "threads": threads,
        "gpu": None if gpu is None else str(gpu),
        "maxClients": max_clients,
        "aggregate": aggregate,
        "endRunForAll": end_run_for_all,
        "taskTimeout": task_timeout,
        "resume": resume,
        "python": python or sys.executable,
        "nats": nats,
    }
    shown = "notebook" if _notebook.in_notebook() else "lines"
    mode = "events" if callable(progress) else shown if progress else "none"

    def on_event(event: dict[str, Any]) -> None:
        if "display" in event:
            _notebook.show(event["display"], event["id"], event["replace"])
        elif "export" in event:
            _torch.answer_export(model, event["export"], Path(event["path"]))
        elif callable(progress):
            progress({_snake_case(key): value for key, value in event["progress"].items()})

    with tempfile.TemporaryDirectory(prefix="covey-call-") as name:
        folder = Path(name)
        exported = not isinstance(job, (str, os.PathLike))
        if exported:
            options["job"], needed = _export(job, folder / "job")
            options["nClients"] = n_clients or needed
        given = {key: value for key, value in options.items() if value is not None}
        arguments = {
            "options": given,
            "progress": mode,
            "temporaryJob": exported or callable(model),
        }
        try:
            return read_result(call("simulate", arguments, folder, on_event), folder)
        except CoveyError as error:
            # The message names arguments as the TypeScript API does.
            names = r"\boptions: \w+|\bmaxClients\b"
            message = re.sub(names, lambda found: _snake_case(found[0]), str(error))
            raise type(error)(message) from None
