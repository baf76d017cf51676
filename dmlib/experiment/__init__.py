"""Detectors, their events, simulation, and the files that users bring."""
