"""Detectors, what they record, and simulation. Nothing here reads a file."""
