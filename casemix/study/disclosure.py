"""The table that says what a public report may show."""

from pydantic import Field

from casemix.study.section import Section


class Disclosure(Section):
    # Below 3, to say that a count is withheld is to say that it is 1.
    threshold: int = Field(default=11, ge=3)


class DisclosureTables(Section):
    disclosure: Disclosure = Disclosure()
