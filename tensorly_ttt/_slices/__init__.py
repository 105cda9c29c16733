"""Ordinary tensor trains, one for each transformed slice, handled in stacks."""
