"""Linear algebra: eigenproblems, large matrix products and order statistics."""
