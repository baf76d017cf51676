"""The whole analysis of measured events: running it, explaining it, and storing it."""
