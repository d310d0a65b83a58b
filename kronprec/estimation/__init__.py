"""Getting the PSF from the data. The toolkit does not depend on it."""
