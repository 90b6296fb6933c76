"""Each provider's result on a target. `analysis.py` gives the order of the steps."""
