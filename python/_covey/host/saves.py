"""Follows what a site's persistors save, so that the run's summary can name the model's file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any

from nvflare.app_common.abstract.learnable_persistor import LearnablePersistor
from nvflare.app_common.abstract.model import ModelLearnableKey

from _covey.host.shareables import arrays_in
from _covey.host.stand_ins import CoveyPersistor


def list_files(folder: str) -> dict[str, tuple[int, int]]:
    """The time of change and the size of each file. An app's code and data are left out."""
    found = {}
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name not in ("custom", "config")]
        for path in (os.path.join(parent, name) for name in names):
            try:
                stat = os.stat(path)
            except OSError:
                continue
            found[path] = stat.st_mtime_ns, stat.st_size
    return found


def changed_files(folder: str, before: dict[str, tuple[int, int]]) -> list[str]:
    """The files that are new or changed since `before`, the largest first."""
    now = list_files(folder)
    return sorted((it for it in now if now[it] != before.get(it)), key=lambda it: (-now[it][1], it))


def weights_of(learnable: Any) -> dict[str, Any]:
    return arrays_in(
        learnable.get(ModelLearnableKey.WEIGHTS) if isinstance(learnable, dict) else None
    )


class Saves:
    def __init__(
        self, components: Iterable[Any], run_dir: str, on_file: Callable[[str], None]
    ) -> None:
        # What was saved last.
        self.learnable: Any = None
        # Set at each save, for whoever follows the saves to clear.
        self.fresh = False
        self._run_dir, self._on_file = run_dir, on_file
        for persistor in (it for it in components if isinstance(it, LearnablePersistor)):
            persistor.save = self._followed(persistor.save, isinstance(persistor, CoveyPersistor))

    def _followed(self, save: Callable[..., Any], names_its_file: bool) -> Callable[..., Any]:
        def followed(*args: Any, **kwargs: Any) -> Any:
            before = list_files(self._run_dir)
            result = save(*args, **kwargs)
            self.learnable = args[0] if args else kwargs.get("learnable")
            self.fresh = True
            written = [] if names_its_file else changed_files(self._run_dir, before)
            if written:
                self._on_file(written[0])
            return result

        return followed
