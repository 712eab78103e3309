"""Replaces each of NVFlare's ways to run a job, as its module is imported.

Everything that builds and exports a job stays NVFlare's own.
"""

from __future__ import annotations

import contextlib
import functools
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from _covey.channel import settings
from _covey.imports import ROOT, when_imported
from _covey.job_script import requests

# The outcome of the thread's last run, for which `FedJob.simulator_run` has no room.
_last = threading.local()


def _run(job: str, workspace: Any, **options: Any) -> int:
    """Gives the exit status, as NVFlare's simulator does."""
    _last.workspace, _last.error = requests.run(job, os.fspath(workspace), **options)
    return 1 if _last.error else 0


@contextlib.contextmanager
def _where_found(paths: list[str]) -> Iterator[None]:
    """NVFlare looks for `client.py` only in the working directory. This looks by job.py too."""
    here, beside = os.getcwd(), os.path.dirname(settings()["script"])
    found_beside = all(os.path.exists(os.path.join(beside, path)) for path in paths)
    if found_beside and not all(map(os.path.exists, paths)):
        os.chdir(beside)
    try:
        yield
    finally:
        os.chdir(here)


def _resources(config: Any) -> list[str]:
    sides = [side for app in config.fed_apps.values() for side in (app.server_app, app.client_app)]
    paths = [path for side in sides if side for path in (*side.ext_scripts, *side.ext_dirs)]
    return [path for path in paths if not os.path.isabs(path)]


def _hook_resources(module: ModuleType) -> None:
    add = module.FedApp.add_resources

    @functools.wraps(add)
    def add_resources(self: Any, resources: list[Any]) -> None:
        with _where_found([path for path in resources if isinstance(path, str)]):
            add(self, resources)

    module.FedApp.add_resources = add_resources


def _hook_job_config(module: ModuleType) -> None:
    generate = module.FedJobConfig.generate_job_config

    def export(config: Any, root: str) -> str:
        root = os.path.abspath(root)
        with _where_found(_resources(config)):
            generate(config, root)
        return os.path.join(root, config.job_name)

    def simulator_run(
        self: Any,
        workspace: str,
        clients: str | None = None,
        n_clients: int | None = None,
        threads: int | None = None,
        gpu: str | None = None,
        log_config: str | None = None,
    ) -> int:
        with tempfile.TemporaryDirectory(dir=os.path.join(ROOT, "exports")) as root:
            return _run(
                export(self, root),
                workspace,
                exported=True,
                clients=clients,
                nClients=n_clients,
                threads=threads,
                gpu=gpu and str(gpu),
                logConfig=log_config and str(log_config),
            )

    @functools.wraps(generate)
    def generate_job_config(self: Any, job_root: str) -> None:
        requests.ask("export", job=export(self, job_root))

    module.FedJobConfig.simulator_run = simulator_run
    module.FedJobConfig.generate_job_config = generate_job_config


def _hook_runner(module: ModuleType) -> None:
    def run(self: Any) -> int:
        status = _run(
            os.fspath(self.job_folder),
            self.workspace,
            clients=self.clients,
            nClients=self.n_clients,
            threads=self.threads,
            gpu=self.gpu and str(self.gpu),
            logConfig=getattr(self, "log_config", None),
            maxClients=self.max_clients,
            endRunForAll=getattr(self, "end_run_for_all", False),
        )
        self.simulator_root = _last.workspace
        return status

    # NVFlare's own would delete the workspace and start a server.
    module.SimulatorRunner.setup = lambda self: True
    module.SimulatorRunner.run = run


def _hook_sim_env(module: ModuleType) -> None:
    env = module.SimEnv
    deploy_by_nvflare, result_by_nvflare = env.deploy, env.get_job_result

    def deploy(self: Any, job: Any) -> Any:
        _last.error = None
        try:
            job_id = deploy_by_nvflare(self, job)
        except RuntimeError:
            if _last.error is None:
                raise
        # NVFlare 2.9 raises an error that points to its own logs, and 2.8 raises none.
        if _last.error:
            raise _last.error
        vars(self).setdefault("covey_workspaces", {})[job_id] = _last.workspace
        return job_id

    def get_job_result(self: Any, job_id: str, timeout: float = 0.0) -> Any:
        named = result_by_nvflare(self, job_id, timeout)
        used = vars(self).get("covey_workspaces", {}).get(job_id)
        return named if used in (None, os.path.abspath(named)) else used

    env.deploy = deploy
    env.get_job_result = get_job_result
    # A run that did not finish has raised. NVFlare's gives None, and a note on where the logs are.
    env.get_job_status = lambda self, job_id: "FINISHED:COMPLETED"
    # This would write into the workspace before the job has been checked.
    env._ensure_default_component_policy = staticmethod(lambda workspace: None)


def _refusing(name: str, method: str, what: str) -> Callable[[ModuleType], None]:
    def hook(module: ModuleType) -> None:
        setattr(getattr(module, name), method, lambda *args, **kwargs: requests.refuse(what))

    return hook


def _hook_poc_env(module: ModuleType) -> None:
    _refusing("PocEnv", "deploy", "PocEnv")(module)
    # Scripts call this as they end. It would stop and delete a deployment that they did not start.
    module.PocEnv.stop = lambda *args, **kwargs: None


def install() -> None:
    when_imported("nvflare.job_config.api", _hook_resources)
    when_imported("nvflare.job_config.fed_job_config", _hook_job_config)
    when_imported("nvflare.private.fed.app.simulator.simulator_runner", _hook_runner)
    when_imported("nvflare.recipe.sim_env", _hook_sim_env)
    when_imported("nvflare.recipe.poc_env", _hook_poc_env)
    when_imported("nvflare.recipe.prod_env", _refusing("ProdEnv", "deploy", "ProdEnv"))
    when_imported(
        "nvflare.fuel.flare_api.flare_api", _refusing("Session", "__init__", "a FLARE API session")
    )
