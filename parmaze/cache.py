"""The user's cache folder, for FFT plans and downloaded potentials."""

import os
from pathlib import Path


def cache_folder() -> Path:
    if "PARMAZE_CACHE" in os.environ:
        return Path(os.environ["PARMAZE_CACHE"])
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "parmaze"
