"""A circulant that is corrected along the edges."""
