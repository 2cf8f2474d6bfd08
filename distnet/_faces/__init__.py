"""Python functions, job files, the command line, tables and the report."""
