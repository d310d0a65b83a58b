"""Choosing how much to regularise, from the data."""
