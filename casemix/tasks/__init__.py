"""One module a stage: read tables, call `methods`, write tables. `stages.py` gives their order."""
