"""Reading and writing users' tables and text files."""
