"""A fair comparison of the tubal formats with TensorLy's."""
