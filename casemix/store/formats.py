"""The formats of stored runs, and how an older one is brought up to date as it is read."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from casemix.common.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Each format adds tables, columns and study keys to the one before, and removes none.
FORMAT = 3
# The release that introduced each format. The first two both recorded their version as 0.1.0.
RELEASES = {1: "0.1.0", 2: "0.2.0", 3: "0.3.0"}

# Format 2 stored sentences without codes. These are words that it used, and must never be reworded.
FORMAT_2_WITHHELD = {
    "no_patients": "It has no patients of this kind",
    "no_test": "There is no other provider",
    "short_follow_up": "Too few of its patients were followed",
    "confounded": "be told from that of the provider",
    "pulled_average": "an extreme provider pulls the average",
    "own_missing": "Unusually many of its outcomes are missing",
    "others_missing": "Other providers lack many more outcomes",
    "landmark": "once the clock starts at a landmark",
    "unenrolled": "left out for a break in enrolment",
    "undated": "only death_date and landmark_days",
    "unlisted_curve": "once risk may curve in",
}
FORMAT_2_REMARKS = {
    "method_opposite": "The method's result lies on the other side",
    "among_many": "It is not flagged, because among this many",
    "method_clear": "The method's interval misses the average",
    "borrowed": "Its best estimate is clear of the average",
}
FORMAT_2_NOTES = {"volume": "Results go with volume here", "reversed_counts": "rule: The counts here are of"}


class Unreadable(InputError):
    """Not damage: the run may be sound, but it cannot be read here and now."""


class NewerFormat(Unreadable):
    """The run is from a newer casemix."""


def check_format(found: int, where: Path) -> None:
    if found > FORMAT:
        raise NewerFormat(
            f"{where} has format {found}, from a newer casemix; this reads up to {FORMAT}. Upgrade casemix."
        )


def release_of(manifest: dict[str, Any]) -> str:
    """The version of casemix that made a run."""
    if manifest["format"] <= 2:
        return RELEASES[manifest["format"]]
    return manifest["casemix"]


def adapted(table: str, rows: "pd.DataFrame", stored_in: int) -> "pd.DataFrame":
    """Rows of an older format, with the columns that today's has and that follow from theirs."""
    if stored_in == 1 and table == "outcomes":
        rows = rows.assign(type=rows["binary"].map({True: "binary", False: "continuous"}))
    if stored_in == 1 and table == "funnel":
        rows = rows.assign(effective_volume=rows["volume"])
    if stored_in == 2 and table == "ranks":
        rows = rows.assign(
            withheld_code=_codes(rows["withheld"], FORMAT_2_WITHHELD),
            remark_code=_codes(rows["remark"], FORMAT_2_REMARKS),
        )
    if stored_in <= 2 and table == "notes":
        rows = rows.assign(code=_codes(rows["text"], FORMAT_2_NOTES))
    return rows


def _codes(sentences: "pd.Series", words: dict[str, str]) -> "pd.Series":
    def codes_in(text: str) -> str:
        return " ".join(code for code, phrase in words.items() if phrase in text)

    return sentences.fillna("").map(codes_in).astype("string")
