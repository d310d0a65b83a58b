"""The solve on the edges alone, for an invariant blur."""
