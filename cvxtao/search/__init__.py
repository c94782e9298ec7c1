"""Whole schedules: one search, which plans and the optimum under rules both use."""
