"""Protocols: named ways to split data into training and test."""
