"""The method that holds for any halo. docs/calibrated-intervals.md derives it."""
