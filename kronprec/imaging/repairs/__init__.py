"""What is wrong with a capture or a PSF, and its repair."""
