"""Read observations from users' files, and save and load solutions."""
