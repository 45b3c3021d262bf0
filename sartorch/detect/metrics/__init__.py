"""Scoring detections against labels: by centre, and by IoU."""
