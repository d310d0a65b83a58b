"""What is wrong with a capture or a PSF, and what to do about it."""
