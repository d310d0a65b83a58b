"""Boundaries, the blur operators and their Kronecker terms."""
