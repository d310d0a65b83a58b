"""Boundaries, FFT convolution, the blur operators and their Kronecker terms."""
