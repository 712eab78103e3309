"""Tells Covey where the export of `FILE.py:NAME` is, after making it if the cache has none."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from _covey.channel import Channel, settings
from _covey.imports import ROOT, when_imported

from .cache import Entry, Reads
from .errors import ExportError


def _export(request: Any, entry: Entry) -> None:
    reads = Reads()
    when_imported("safetensors", reads.follow_safetensors)
    # These take seconds, which a run with a valid entry is spared.
    from .export import export_for_data
    from .source import load, seeded

    # A file may seed the generators as it is imported, and a lazy layer draws in the export.
    with seeded(request["seed"]):
        model = load(request["file"], request["name"], request["arguments"])
        entry.store(export_for_data(model, request["inputs"]), reads.finish())


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def main() -> None:
    order, channel = settings(), Channel()
    request, folder = order["request"], Path(order["cache"])
    if not _writable(folder):
        notice = f"{folder} cannot be written to, so every run exports the model again."
        channel.send({"notice": f"{notice} Set COVEY_EXPORTS to another folder."})
        folder = Path(ROOT)
    entry = Entry(folder, request)
    try:
        with entry.lock():
            if not entry.is_valid():
                channel.send({"exporting": True})
                _export(request, entry)
            channel.send({"path": str(entry.model), "sources": entry.sources()})
            # No other run may replace the file until Covey has read it, and ends this process.
            channel.receive()
    except ExportError as error:
        channel.send({"error": str(error)})


if __name__ == "__main__":
    main()
