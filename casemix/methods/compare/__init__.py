"""Comparisons between providers: one test each, best estimates, ranks, contrasts and the funnel."""
