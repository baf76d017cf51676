"""Estimators: each takes datasets and returns a result, for one experiment or a batch."""
