"""Choosing the preconditioner that will be fastest."""
