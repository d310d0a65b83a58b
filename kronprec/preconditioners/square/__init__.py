"""Approximate inverses of a square K itself."""
