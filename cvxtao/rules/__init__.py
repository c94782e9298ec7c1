"""Rules that link slots: what they say, and whether some slots keep them."""
