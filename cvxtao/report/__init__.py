"""Shows plain records. It knows no result, model or solver, and computes nothing."""
