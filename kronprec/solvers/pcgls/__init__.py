"""Preconditioned conjugate gradients for least squares, for any operator."""
