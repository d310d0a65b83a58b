"""Deblurring in one call, for arrays in memory and for Dask arrays."""
