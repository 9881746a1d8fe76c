"""The programs that torchda is timed against, each in its best form."""
