"""The quality and the cost of `deblur`, and of the choice of damp."""
