"""Raking, calibration and poststratification."""
