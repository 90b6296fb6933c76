"""Write a file so that it takes its name only once it is whole."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casemix.errors import InputError


@contextmanager
def writing(to: Path, private: bool) -> Iterator[Path]:
    """Gives the path to write to. Only its owner can read a `private` file."""
    try:
        to.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=to.parent, prefix=".writing-") as folder:
            yield (path := Path(folder, to.name))
            if private:
                path.chmod(0o600)
            path.replace(to)
    except OSError as error:
        raise InputError(f"Cannot write {to}: {error.strerror or error}.") from None
