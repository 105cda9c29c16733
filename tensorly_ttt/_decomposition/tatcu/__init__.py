"""TATCU, the alternating two-core updates. Start reading at `tatcu`."""
