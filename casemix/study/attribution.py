"""The [attribution] table: how claims decide each patient's provider."""

from typing import Literal, get_args

from casemix.study.section import Section
from casemix.study.sources import Window

Rule = Literal["plurality", "majority", "first_visit", "most_recent", "highest_cost"]
RULES: tuple[str, ...] = get_args(Rule)


class Attribution(Section):
    rule: Rule = "plurality"
    window_days: Window = (0, 180)
