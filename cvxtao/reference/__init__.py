"""The one-shot problem over the true hull, and its certificate."""
