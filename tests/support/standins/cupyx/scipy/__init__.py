"""The part of CuPy's extras that TensorLy imports."""
