"""The format of stored runs, and the errors for a run that cannot be read."""

from pathlib import Path

from casemix.errors import InputError

# Format 2 adds tables, columns and study keys to format 1, and removes none.
FORMAT = 2


class Unreadable(InputError):
    """Not damage: the run may be sound, but it cannot be read here and now."""


class NewerFormat(Unreadable):
    """The run is from a newer casemix."""


def check_format(found: int, where: Path) -> None:
    if found > FORMAT:
        raise NewerFormat(
            f"{where} has format {found}, from a newer casemix; this reads up to {FORMAT}. Upgrade casemix."
        )
