"""TIFF files: plain ones, photographs, GeoTIFF, and the hyperstacks of ImageJ and OME."""
