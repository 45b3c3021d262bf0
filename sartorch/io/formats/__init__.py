"""Image formats: a file or a package for each, and one row for each in ``table``."""
