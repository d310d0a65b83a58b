"""Structure detection for any operator, and the normal operator ``N = AᴴA + damp² LᴴL``."""
