"""Times in files: ``detection`` finds them, ``times`` reads them, ``model_steps`` counts them."""
