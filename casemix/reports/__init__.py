"""A run's tables as a report. Sections choose what to say; `render.py` alone makes HTML."""
