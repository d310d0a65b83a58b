"""Finding a PSF from an image, and putting it on other pixels."""
