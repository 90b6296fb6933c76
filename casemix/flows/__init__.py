"""Prefect flows: order, fan-out and retries, and nothing else."""
