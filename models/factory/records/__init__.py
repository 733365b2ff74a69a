"""Unit records as a source, and the population that they stand for."""
