"""Signals that rest on something other than the provider's own care, and are therefore withheld."""

import numpy as np

from casemix.methods.compare.provider_tests import SIGNALS, Tests, outside

# A signal is fragile if another reading takes it inside the 95% limits, and moves it this many deviates.
MOVED = 1.0
DRAGGED = "It differs from the average only because an extreme provider pulls the average the other way."
EXTREME_VALUE = "Its gap goes if its extreme value is taken as it stands."


def fragile_signals(tests: Tests, false_discovery_rate: float) -> np.ndarray:
    """(providers,) why each one's signal is not its own doing, or empty text."""
    reason = np.full(len(tests.counted), "", object)
    signalled = outside(tests.deviates) > 0
    extreme = outside(tests.beyond_usual) == SIGNALS["alarm"]
    if extreme.any():
        without = Tests.of(tests.risk, tests.rows, extreme | ~tests.counted)
        towards = without.deviates * np.sign(tests.deviates)
        gone = (outside(np.maximum(towards, 0)) == 0) & (np.abs(tests.deviates) - towards > MOVED)
        # One in twenty of the others is still outside the 95% limits by chance, and must not keep a flag.
        unflagged = (tests.q_values <= false_discovery_rate) & (without.q_values > false_discovery_rate)
        moved = np.abs(tests.deviates - without.deviates) > MOVED
        reason[(signalled & gone) | (unflagged & moved)] = DRAGGED
    if tests.risk.outcome.excess is not None:
        reason[signalled & ((tests.observed - tests.expected) * tests.deviates < 0)] = EXTREME_VALUE
    return reason
