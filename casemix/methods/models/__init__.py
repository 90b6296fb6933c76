"""Regression models on arrays. Each adds its own intercept, and accepts redundant columns."""
