"""Reading any operator, and describing the normal operator ``N = AᴴA + damp² LᴴL``."""
