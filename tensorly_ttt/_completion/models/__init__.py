"""The models that `contest` chooses among. Each turns a `Problem` into a `Fit`."""
