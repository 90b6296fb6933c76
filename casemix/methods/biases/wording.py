"""Figures as the warnings of this topic quote them."""

from casemix.methods.core import Family


def percent(share: float) -> str:
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.095 else f"{share:.0%}"


def shown(value: float, family: Family) -> str:
    if family.wording.value == "percent":
        return percent(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
