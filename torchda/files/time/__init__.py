"""Times in files: ``times`` reads them, and ``model_steps`` puts them on the model's steps."""
