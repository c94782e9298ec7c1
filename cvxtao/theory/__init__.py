"""The paper's assumptions, constants and bounds, for a given model."""
