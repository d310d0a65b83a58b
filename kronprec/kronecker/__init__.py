"""Sums of Kronecker products, and the decomposition of a matrix into one."""
