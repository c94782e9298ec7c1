"""Judges a schedule that came from outside."""
