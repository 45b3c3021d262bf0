"""Text as people save it: encodings, tables and XML."""
