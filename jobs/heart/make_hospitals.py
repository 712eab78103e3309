"""Writes app/hospitals and app/pooled as FLamby prepares them. Needs NumPy and scikit-learn.

Usage: python make_hospitals.py FOLDER, where FOLDER has UCI's four processed.*.data files.
"""

import hashlib
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import train_test_split

Rows = NDArray[np.float64]

# In the order of the sites, each with the MD5 sum of its file.
HOSPITALS = {
    "cleveland": "2d91a8ff69cfd9616aa47b59d6f843db",
    "hungarian": "22e96bee155b5973568101c93b3705f6",
    "switzerland": "9a87f7577310b3917730d06ba9349e20",
    "va": "4249d03ca7711e84f4444768c9426170",
}
HEADER = (
    "age,sex,trestbps,chol,fbs,thalach,exang,oldpeak,cp_2,cp_3,cp_4,restecg_1,restecg_2,disease"
)
APP = Path(__file__).parent / "app"


def read(path: Path, checksum: str) -> Rows:
    """The complete rows, in the columns of HEADER."""
    if hashlib.md5(path.read_bytes()).hexdigest() != checksum:
        sys.exit(f"{path} is not the file that the UCI repository has.")
    # The columns slope, ca and thal are mostly empty outside Cleveland.
    table = np.delete(np.genfromtxt(path, delimiter=","), [10, 11, 12], axis=1)
    table = table[~np.isnan(table).any(axis=1)]
    numbers = table[:, [0, 1, 3, 4, 5, 7, 8, 9]]
    chest_pain, ecg = table[:, [2]] == [2, 3, 4], table[:, [6]] == [1, 2]
    return np.column_stack([numbers, chest_pain, ecg, table[:, -1] > 0])


def split(rows: Rows) -> tuple[Rows, Rows]:
    labels = rows[:, -1]
    rarest = min(labels.sum(), (1 - labels).sum())
    train, test = train_test_split(
        np.arange(len(rows)),
        train_size=0.66,
        test_size=1 - 0.66,
        random_state=43,
        stratify=labels if rarest > 2 else None,
    )
    return rows[np.sort(train)], rows[np.sort(test)]


def write(folder: Path, train: Rows, test: Rows) -> None:
    """Standardises both by the training rows."""
    mean, deviation = train[:, :-1].mean(axis=0), train[:, :-1].std(axis=0, ddof=1)
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in [("train", train), ("test", test)]:
        scaled = np.column_stack([(rows[:, :-1] - mean) / (deviation + 1e-9), rows[:, -1]])
        np.savetxt(folder / f"{name}.csv", scaled, "%.5g", ",", header=HEADER, comments="")


def main() -> None:
    splits = [
        split(read(Path(sys.argv[1]) / f"processed.{name}.data", checksum))
        for name, checksum in HOSPITALS.items()
    ]
    for number, (train, test) in enumerate(splits, 1):
        write(APP / "hospitals" / f"site-{number}", train, test)
    write(APP / "pooled", *(np.concatenate(part) for part in zip(*splits, strict=True)))


if __name__ == "__main__":
    main()
