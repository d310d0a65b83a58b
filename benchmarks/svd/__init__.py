"""The approximate SVD, and the paper's experiments."""
