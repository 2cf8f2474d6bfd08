"""Commands, job files and exit codes."""
