"""Starts Covey's command on the Deno that pip installed with it."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from covey._errors import CoveyError


def runtime() -> Path:
    """Covey's TypeScript. An editable install runs that of the clone."""
    package = Path(__file__).absolute().parent
    return package / "_runtime" if (package / "_runtime").is_dir() else package.parents[1]


def _deno() -> str:
    try:
        from deno import find_deno_bin

        return str(find_deno_bin())
    except (ImportError, FileNotFoundError):
        if found := shutil.which("deno"):
            return found
    raise CoveyError(f'Covey needs Deno. Run "{sys.executable} -m pip install deno".')


def command(args: list[str]) -> tuple[list[str], dict[str, str]]:
    """The words and the environment that run `covey ARGS`, once."""
    root = runtime()
    words = [_deno(), "run", "-A", "--config", str(root / "deno.json")]
    env = {**os.environ, "COVEY_OWN_PYTHON": sys.executable, "DENO_NO_UPDATE_CHECK": "1"}
    # Deno adds a job's packages to its lock file, so it gets a copy, which cli.ts deletes.
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(prefix="covey-", suffix=".lock", delete=False) as copy:
            copy.write((root / "deno.lock").read_bytes())
        words += ["--lock", copy.name]
        env["COVEY_LOCK_COPY"] = copy.name
    return [*words, str(root / "cli.ts"), *args], env


def main() -> None:
    """The `covey` command."""
    try:
        words, env = command(sys.argv[1:])
    except CoveyError as error:
        sys.exit(f"error: {error}")
    if os.name == "posix":
        os.execve(words[0], words, env)
    # Windows cannot replace a process, and gives Ctrl-C to the child itself.
    signal.signal(signal.SIGINT, lambda *_: None)
    sys.exit(subprocess.call(words, env=env))
