"""What every layer uses: checks of arguments, errors, types, targets and progress bars."""
