"""Users' tables and the analysis file."""
