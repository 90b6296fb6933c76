"""Run folders, their DuckDB files and their manifests."""
