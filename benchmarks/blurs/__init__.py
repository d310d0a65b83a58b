"""Solving a known blur."""
