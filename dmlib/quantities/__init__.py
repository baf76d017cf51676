"""Numbers as users give them: the names of their units, and tables against energy."""
