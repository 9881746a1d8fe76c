"""What every layer uses: tensors, calling a user's function, time, memory and errors."""
