"""Right preconditioners P with ``P @ P.H ≈ (KᴴK + damp² LᴴL)⁻¹``, and the choice among them."""
