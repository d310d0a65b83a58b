"""What `deblur` and the choice of damp give, and what they cost."""
