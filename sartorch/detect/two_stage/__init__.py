"""Jeong's two-stage detector, and its features."""
