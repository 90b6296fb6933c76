"""Synthetic data with known truth: the demo, and the designs behind `casemix simulate`."""
