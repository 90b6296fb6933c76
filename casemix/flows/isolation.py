"""Keep Prefect from other projects' settings and from proxies, and check the --dask setting."""

import ipaddress
import os
import re
import urllib.request
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlsplit

from casemix.common.errors import InputError, import_extra
from casemix.system.process import variables

# Prefect takes settings from these, in whatever folder is current.
FOLDER_SETTINGS = (".env", "prefect.toml", "pyproject.toml")
NO_PROXY: dict[str, str | None] = {"no_proxy": "*", "NO_PROXY": "*"}
# Paths that a process may look up after the current folder has changed.
PATH_VARIABLES = (
    "PYTHONPATH",
    "NUMBA_CACHE_DIR",
    "XDG_CACHE_HOME",
    "SSL_CERT_FILE",
    "PREFECT_API_SSL_CERT_FILE",
    "PREFECT_HOME",
    "PREFECT_PROFILES_PATH",
    "DASK_CONFIG",
)


@contextmanager
def away_from_other_projects(empty: Path) -> Iterator[None]:
    """Work in an empty folder, since no setting stops Prefect from reading `FOLDER_SETTINGS` again and again.

    Paths that are used meanwhile must be absolute. The user's profiles still count.
    """
    paths = {name: _absolute(os.environ[name]) for name in PATH_VARIABLES if os.environ.get(name)}
    home = paths.get("PREFECT_HOME") or _absolute("~/.prefect")
    profiles = paths.get("PREFECT_PROFILES_PATH") or str(Path(home, "profiles.toml"))
    paths["PREFECT_PROFILES_PATH"] = (
        profiles if os.access(profiles, os.R_OK) else str(empty / "profiles.toml")
    )
    paths["PREFECT_HOME"] = home if os.access(home, os.R_OK | os.W_OK | os.X_OK) else str(empty)
    # A certificate file that has gone would stop even a connection that needs none.
    gone = {name: None for name in ("SSL_CERT_FILE",) if not os.access(paths.get(name, ""), os.R_OK)}
    with variables(paths | gone), chdir(empty):
        yield


def _absolute(paths: str) -> str:
    # Unlike `Path`, these never raise for a user who has no home.
    return os.pathsep.join(os.path.abspath(os.path.expanduser(each)) for each in paths.split(os.pathsep))  # noqa: PTH100, PTH111


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def proxy_for(url: str) -> str | None:
    """The proxy that this machine's settings give for a server, if any."""
    parts, proxies = urlsplit(url), urllib.request.getproxies()
    host = parts.hostname or ""
    if is_loopback(host) or urllib.request.proxy_bypass(parts.netloc.rpartition("@")[2]):
        return None
    for entry in proxies.get("no", "").split(","):
        if entry.strip() == "*" or _is_within(host, entry.strip().replace("[", "").replace("]", "")):
            return None
    return proxies.get(parts.scheme) or proxies.get("all")


def _is_within(host: str, network: str) -> bool:
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(network, strict=False)
    except ValueError:
        return False


def route_to(url: str) -> dict[str, str | None]:
    """Variables that leave only the route to this server, which is the one place that a run connects to.

    HTTPX sets up every proxy and exception, used or not, and fails on forms that it does not know.
    """
    changes: dict[str, str | None] = {name: None for name in os.environ if name.lower().endswith("_proxy")}
    scheme, proxy = urlsplit(url).scheme, proxy_for(url)
    return changes | (NO_PROXY if proxy is None else {f"{scheme}_proxy": proxy})


VARIABLE = "CASEMIX_DASK"


def checked_dask(setting: str | None) -> str | None:
    if not setting:
        return None
    if not re.fullmatch(r"[1-9][0-9]*|(tcp|tls)://(\[[0-9a-fA-F:]+\]|[\w.-]+):[0-9]{1,5}", setting):
        raise InputError(
            f"--dask or {VARIABLE} is {setting!r}. Give a scheduler's address, such as tcp://scheduler:8786, "
            "or a number of worker processes to start on this machine."
        )
    if find_spec("prefect_dask") is None:
        import_extra("prefect_dask", "dask", "A Dask cluster")
    return setting


def is_on_this_machine(setting: str) -> bool:
    from casemix.flows.isolation import is_loopback

    return setting.isdecimal() or is_loopback(urlsplit(setting).hostname)
