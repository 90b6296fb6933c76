"""The statistics, on arrays and frames. Nothing here knows of Prefect, DuckDB or files."""
