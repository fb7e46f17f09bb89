"""Valid bounds on variables and rows."""
