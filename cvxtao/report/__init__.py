"""Shows a result. It computes nothing."""
