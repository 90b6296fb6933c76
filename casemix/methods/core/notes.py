"""A remark on a result. Every fallback, filled value and omission leaves one."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """`patients` is kept out of the text so that a public report can withhold a small count."""

    text: str
    patients: int | None = None
    warning: bool = False

    def __str__(self) -> str:
        return self.text if self.patients is None else f"{self.text} Patients: {self.patients:,}."
