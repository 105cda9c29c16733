"""The saved formats as bytes: `archive` is version 1, and `stream` version 2."""
