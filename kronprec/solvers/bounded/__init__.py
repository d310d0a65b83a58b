"""Quadratic problems within bounds, solved until x is right."""
