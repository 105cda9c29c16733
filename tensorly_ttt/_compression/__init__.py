"""Compression of arrays as users have them, and comparison with other formats."""
