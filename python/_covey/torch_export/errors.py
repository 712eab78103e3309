"""What goes wrong in an export, as a user should see it."""

from __future__ import annotations

import os
import sys
import sysconfig
import traceback
from pathlib import Path

_OWN_FOLDER = str(Path(__file__).absolute().parents[2]) + os.sep
_STANDARD_FOLDER = sysconfig.get_path("stdlib") + os.sep
_MOST_MESSAGE_LINES = 12
_DISTRIBUTIONS = {"sklearn": "scikit-learn", "PIL": "pillow", "cv2": "opencv-python"}


class ExportError(Exception):
    """The model cannot be exported. The message is complete, and ends with a remedy."""


def is_installed(path: str) -> bool:
    """Whether a file belongs to Python, to Covey or to an installed package."""
    in_package = {"site-packages", "dist-packages"} & set(path.split(os.sep))
    return bool(in_package) or path.startswith(("<", _STANDARD_FOLDER, _OWN_FOLDER))


def install_remedy(module: str) -> str:
    name = _DISTRIBUTIONS.get(module, module)
    return f'Run "{sys.executable} -m pip install {name}", or choose another Python with --python.'


def users_traceback(error: BaseException) -> str:
    """The traceback from the user's first frame on, without the frames that only pass calls on."""
    frames = traceback.extract_tb(error.__traceback__)
    start = next((i for i, it in enumerate(frames) if not is_installed(it.filename)), None)
    passing = ("<frozen ", "<eval_with_key>", _OWN_FOLDER, _STANDARD_FOLDER)
    shown = [
        frame
        for frame in frames[start or 0 :]
        if not frame.filename.startswith(passing) and f"{os.sep}torch{os.sep}" not in frame.filename
    ]
    head = ["Traceback (most recent call last):\n", *traceback.format_list(shown)] if shown else []
    message = "".join(traceback.format_exception_only(type(error), error)).strip()
    if type(error).__module__.startswith("torch."):
        # What follows the first paragraph is advice for PyTorch's developers.
        message = message.partition("\n\n")[0]
    return "".join(head) + "\n".join(message.splitlines()[:_MOST_MESSAGE_LINES])
