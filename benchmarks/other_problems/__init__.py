"""Compositions, grids, square systems and error bars."""
