"""Image formats: a file for each family, and a row for each format in ``table``."""
