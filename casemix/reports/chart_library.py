"""Vega's scripts as one piece of text. Bundling them takes seconds, so the result is kept between runs."""

import hashlib
import os
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from casemix.errors import InputError
from casemix.files import writing

NOTICE = "/* Vega, Vega-Lite and Vega-Embed (BSD-3-Clause), with their open-source dependencies. */\n"


@cache
def chart_library() -> str:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (never raises)
    path = Path(home, "casemix", f"vega-{version('vl-convert-python')}.txt")
    # The cache only saves time: one that is absent, damaged or unwritable changes nothing else.
    with suppress(OSError):
        digest, _, kept = path.read_bytes().partition(b"\n")
        if digest == _digest(kept):
            return kept.decode()
    bundle = _bundle().encode()
    with suppress(OSError, InputError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with writing(path, private=False) as draft:
            draft.write_bytes(_digest(bundle) + b"\n" + bundle)
    return bundle.decode()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _bundle() -> str:
    import vl_convert

    bundle = vl_convert.javascript_bundle()  # type: ignore[call-arg]  # its stub lacks the default
    return NOTICE + bundle.replace("</script", "<\\/script")
