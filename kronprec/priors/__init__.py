"""Bounds, total variation, Poisson noise and proximal penalties, on the preconditioners of the quadratic problem."""
