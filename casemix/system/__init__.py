"""The machine: private files and folders, memory, environment variables, and what Windows does otherwise."""
