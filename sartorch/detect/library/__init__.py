"""Learning to search scenes that have no boxes, from a library of chips."""
