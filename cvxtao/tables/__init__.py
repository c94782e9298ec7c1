"""Files and frames, to and from labelled slots."""
