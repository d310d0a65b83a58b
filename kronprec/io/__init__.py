"""Image and PSF files, for the command line. Not part of the public interface."""
