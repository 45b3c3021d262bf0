"""Model files, exports and the built-in models."""
