"""Short schedules of an exact length, to be repeated."""
