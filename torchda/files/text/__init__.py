"""Tables in text files: their encoding, layout and numbers."""
