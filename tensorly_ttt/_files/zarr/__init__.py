"""`ZarrCodec`, how it codes a chunk, and its checks of the array around it."""
