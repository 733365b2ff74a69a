"""Indicators over a population of units, for each posterior draw."""
