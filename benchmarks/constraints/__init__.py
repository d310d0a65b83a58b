"""Priors and bounds."""
