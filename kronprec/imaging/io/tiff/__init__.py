"""TIFF files, in the dialects of microscopy, photography and GDAL."""
