"""Judges a time average: its value, its violations, and whether they are within tolerance."""
