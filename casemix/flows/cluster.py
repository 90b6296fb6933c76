"""Check the --dask setting, before anything slow is imported."""

import re
from importlib.util import find_spec
from urllib.parse import urlsplit

from casemix.errors import InputError, import_extra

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
