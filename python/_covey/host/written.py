"""Adds to the list of files that Covey wrote, which `lib/formats/written_files.ts` describes."""

import json
import os


def list_as_written(workspace: str, path: str) -> None:
    """Lets the next run delete this file, unless someone changes it first."""
    listing = os.path.join(workspace, ".covey", "written.jsonl")
    if not os.path.exists(listing):
        return
    info = os.lstat(path)
    name = os.path.relpath(path, workspace).replace(os.sep, "/")
    with open(listing, "a", encoding="utf-8", newline="\n") as file:
        file.write(json.dumps([name, f"{info.st_size}@{info.st_mtime_ns // 1_000_000}"]) + "\n")
