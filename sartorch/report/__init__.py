"""HTML reports and pictures. Nothing here is public."""
