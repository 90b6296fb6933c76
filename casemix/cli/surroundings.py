"""Shield a command from the machine that it runs on, and leave no patient data behind there."""

import errno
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

STDERR = 2
# A child may answer Ctrl-C this much sooner than this process does.
SIGNAL_SECONDS = 0.3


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
        stack.enter_context(_explaining_a_full_disk())
        yield


@contextmanager
def _explaining_a_full_disk() -> Iterator[None]:
    """For standard output. A command explains for itself why it cannot write a file that it names."""
    try:
        try:
            yield
        finally:
            # Left until Python exits, a failure here would be a traceback.
            sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise InputError(f"Cannot write the output: {error.strerror}.") from None


@contextmanager
def quiet_after_ctrl_c() -> Iterator[None]:
    """Drop what this process and its children write to standard error from Ctrl-C onwards.

    A terminal sends Ctrl-C to the children too, and one that is starting or ending prints a traceback.
    """
    stopped = threading.Event()
    terminal, (reading, writing) = os.dup(STDERR), os.pipe()
    sink = os.fdopen(os.dup(terminal), "wb", 0)

    def relay() -> None:
        with suppress(OSError), os.fdopen(reading, "rb", 0) as source, sink:
            while text := source.read(65_536):
                if not stopped.wait(SIGNAL_SECONDS):
                    sink.write(text)

    def stop(_number: int, _frame: object) -> None:
        stopped.set()
        raise KeyboardInterrupt

    relaying = threading.Thread(target=relay, daemon=True)
    relaying.start()
    os.dup2(writing, STDERR)
    os.close(writing)
    before = signal.getsignal(signal.SIGINT)
    # A command that was started in the background ignores Ctrl-C.
    if before is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, stop)
    try:
        yield
    except BaseException:
        # Libraries turn Ctrl-C into errors of their own.
        if stopped.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, before)
        sys.stderr.flush()
        os.dup2(terminal, STDERR)
        # Not for ever: a child that lives on keeps the pipe open.
        relaying.join(3 * SIGNAL_SECONDS)
        os.close(terminal)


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
