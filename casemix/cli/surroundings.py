"""Shield a command from the machine that it runs on, and leave no patient data behind there."""

import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from casemix.common.errors import InputError
from casemix.system import private
from casemix.system.process import variables


@contextmanager
def contained() -> Iterator[None]:
    """Every library's temporary files go to the scratch folder, which is private and is swept."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = _show_own_plainly(warnings.showwarning)
        _forbid_core_dumps()
        # With nowhere to write, only a command that needs the folder fails.
        with suppress(InputError):
            folder = str(private.scratch.folder())
            stack.callback(setattr, tempfile, "tempdir", tempfile.tempdir)
            tempfile.tempdir = folder
            stack.enter_context(variables(dict.fromkeys(("TMPDIR", "TEMP", "TMP"), folder)))
            if not has_home():
                # Several libraries look for their settings there, and fail if they may not even look.
                stack.enter_context(variables({"HOME": folder}))
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
                number = getattr(signal, name, None)
                if number and signal.getsignal(number) == signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, _clear_up_and_die))
        yield


def has_home() -> bool:
    home = os.path.expanduser("~")  # noqa: PTH111  (never raises)
    return home != "~" and os.access(home, os.R_OK | os.X_OK)


def _clear_up_and_die(number: int, _frame: object) -> None:
    private.scratch.close()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _forbid_core_dumps() -> None:
    """A dump of this process's memory is a copy of the patients."""
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))


def _show_own_plainly(show: Any) -> Any:
    def shown(message: Any, category: Any, filename: str, *more: Any) -> None:
        if filename == private.__file__:
            print(f"Warning: {message}", file=sys.stderr)
        # Great Expectations turns these on for every library, and a user can do nothing about them.
        elif not issubclass(category, DeprecationWarning):
            show(message, category, filename, *more)

    return shown
