"""The decomposed tensors that users hold, and what can be done with them."""
