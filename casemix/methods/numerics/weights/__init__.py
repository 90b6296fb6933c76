"""Balancing weights: a compiled solver, its checks, and CVXPY behind both."""
