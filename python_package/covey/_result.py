from __future__ import annotations

import html
import json
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import NDArray


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A finished run. As the value of a notebook's cell, it displays the run's report."""

    weights: dict[str, NDArray[Any]]
    """The final global model."""
    metrics: list[dict[str, Any]]
    """Every recorded value, as rows of `round`, `site`, `name` and `value`."""
    workspace: Path
    files: dict[str, Path]
    """The results by what they are, such as `model` and `report`."""
    rounds: int
    clients: int
    seed: int
    aggregate: str
    """Where updates were averaged: `cpu` or `webgpu`."""
    simulated_seconds: float
    _summary: str
    # Kept here, since the next run in the same workspace replaces the file.
    _report: str | None

    def __repr__(self) -> str:
        return f"<covey.Result: {self._summary}>"

    def _repr_html_(self) -> str | None:
        return self._report and (
            '<iframe title="Covey report" sandbox="allow-scripts allow-downloads" '
            'style="width: 100%; height: 720px; border: 0" '
            f'srcdoc="{html.escape(self._report)}"></iframe>'
        )


def _read_weights(path: Path) -> dict[str, NDArray[Any]]:
    # `numpy.load` would confuse the tensors `w` and `w.npy`.
    from numpy.lib.format import read_array

    with zipfile.ZipFile(path) as archive:
        return {name[: -len(".npy")]: read_array(archive.open(name)) for name in archive.namelist()}


def _read_metrics(path: Path) -> list[dict[str, Any]]:
    with path.open("rb") as lines:
        rows = [json.loads(line) for line in lines]
    for row in rows:
        row["value"] = math.nan if row["value"] is None else float(row["value"])
    return rows


def read_result(value: dict[str, Any], folder: Path) -> Result:
    """From what the call returned, and the files that it left in its folder."""
    record, workspace, report = value["record"], Path(value["workspace"]), folder / "report.html"
    return Result(
        weights=_read_weights(folder / "weights.npz"),
        metrics=_read_metrics(folder / "metrics.jsonl"),
        workspace=workspace,
        files={what: workspace / path for what, path in record["files"].items()},
        rounds=record["rounds"],
        clients=record["clients"],
        seed=record["seed"],
        aggregate=record["aggregate"],
        simulated_seconds=record["simulatedSeconds"],
        _summary=value["summary"],
        _report=report.read_text(encoding="utf-8") if "report" in record["files"] else None,
    )
