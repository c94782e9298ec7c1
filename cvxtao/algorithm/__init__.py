"""Algorithm 1: its step, its averaging windows, and its tuning."""
