"""Choosing the damp and the rank from the data."""
