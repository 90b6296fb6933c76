"""Prefect flows: order, fan-out and retries, and nothing else."""

import os

NO_ANALYTICS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}
# Prefect reads these as it is imported, which every module here does after this one.
os.environ.update(NO_ANALYTICS)
