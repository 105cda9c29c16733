"""What importing the package registers with TensorLy and with `pickle`."""
