"""Matching detections to the ships' own reports."""
