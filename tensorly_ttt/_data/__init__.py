"""What a file says about its values: metadata, gaps, packing and dtypes."""
