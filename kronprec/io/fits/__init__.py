"""FITS files. `meta` has "fits": the headers from the primary one to the image's, and the extensions to carry over."""
