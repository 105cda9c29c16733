"""Compression of arrays as users have them."""
