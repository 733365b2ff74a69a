"""Simulated example tables, and the seeded simulator that wrote them."""
