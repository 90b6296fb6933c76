"""The one model of an outcome, behind tests, best estimates, `adaptive` and monitoring.

A patient's score, on a scale such as log-odds, is the sum of three parts:

    a shape common to all providers  +  the provider's level  +  its departure for this kind of patient

`outcome_model.py` gives the order in which they are learned.
"""
