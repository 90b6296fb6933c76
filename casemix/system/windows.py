"""What Windows does otherwise. This follows its documentation and Python's, and has not been run there."""

import os
import subprocess
import sys
from pathlib import Path

# Tests set this, to take Windows's branches with stand-ins for its calls.
ACTIVE = os.name == "nt"
MAX_PATH = 259
CREATE_NEW_PROCESS_GROUP = 0x200
# System error codes: the disk or the quota is full; the network or a share has gone for a moment.
FULL, PASSING = (39, 112, 1295), (53, 59, 64, 121)
# The owner, the system and administrators, by the identifiers that hold in every language.
TRUSTED = ("*S-1-3-4", "*S-1-5-18", "*S-1-5-32-544")


def honours_mode(version: tuple[int, ...] = sys.version_info[:3]) -> bool:
    """Whether this Python makes a folder of mode 0o700 private."""
    return version >= (3, 12, 4) or (3, 11, 10) <= version < (3, 12)


def restrict(folder: Path) -> bool:
    """Replace the access that a folder inherits. Files made in it keep the result when they are moved."""
    program = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "icacls.exe")
    line = [str(program), str(folder), "/inheritance:r", "/grant:r", *(f"{who}:(OI)(CI)F" for who in TRUSTED)]
    try:
        return subprocess.run(line, stdin=subprocess.DEVNULL, capture_output=True).returncode == 0
    except OSError:
        return False


def wording(code: int) -> str:
    """The system's message for an error code, in the user's language, as DuckDB quotes it."""
    import ctypes

    return ctypes.FormatError(code).strip()  # type: ignore[attr-defined]


def long_paths_enabled() -> bool:
    if sys.platform != "win32":
        return False
    import winreg

    try:
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, r"SYSTEM\CurrentControlSet\Control\FileSystem") as key:
            return winreg.QueryValueEx(key, "LongPathsEnabled")[0] == 1
    except OSError:
        return False


def excess_length(path: Path) -> int:
    """By how many characters a path is too long for this machine."""
    excess = len(str(path.absolute())) - MAX_PATH
    return excess if ACTIVE and excess > 0 and not long_paths_enabled() else 0
