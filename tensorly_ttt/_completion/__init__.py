"""Estimation of missing entries."""
