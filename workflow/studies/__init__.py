"""Simulation studies, calibration and many fits at once."""
