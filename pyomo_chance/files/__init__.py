"""Reading users' tables and text."""
