"""Measure the error of a run as it goes, and steer the rank and the window by it."""
