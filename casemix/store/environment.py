"""The software and the machine that a run's numbers come from."""

import getpass
import hashlib
import platform
import re
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import casemix
from casemix.store import digests


@cache
def code_digest() -> str:
    """Covers the package's own files, which can change while its version does not."""
    root = Path(casemix.__file__).parent
    paths = [path for path in root.rglob("*.*") if path.suffix in (".py", ".sql", ".html", ".css", ".js")]
    files = {
        path.relative_to(root).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths
    }
    return digests.of_value(sorted(files.items()))


@cache
def dependencies() -> dict[str, str]:
    """Every installed package: a dependency's own dependencies can move a digit too."""
    found: dict[str, str] = {}
    for each in metadata.distributions():
        # Parsing all of the metadata would take twenty times as long.
        text = each.read_text("METADATA") or each.read_text("PKG-INFO") or ""
        name, version = (re.search(rf"^{field}: (\S+)", text, re.MULTILINE) for field in ("Name", "Version"))
        if name and version:
            found.setdefault(re.sub(r"[-_.]+", "-", name[1]).lower(), version[1])
    return {name: found[name] for name in sorted(found) if name != "casemix"}


def environment() -> dict[str, Any]:
    from llvmlite.binding import get_host_cpu_name

    return {
        "casemix": casemix.__version__,
        "code": code_digest(),
        "platform": {
            "python": platform.python_version(),
            "system": platform.system(),
            "machine": platform.machine(),
            "libc": " ".join(platform.libc_ver()).strip(),
            # Numba and BLAS choose their instructions by processor, and so their rounding.
            "processor": get_host_cpu_name(),
        },
        "dependencies": dependencies(),
    }


def author() -> dict[str, str]:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        # A container may run under a number that has no name.
        user = "unknown"
    return {"user": user, "host": platform.node()}
