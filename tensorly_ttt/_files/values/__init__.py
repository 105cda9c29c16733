"""What a file says about its values: their dtype, their packing and their range."""
