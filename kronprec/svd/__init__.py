"""The approximate truncated SVD, its filters and its error bounds."""
