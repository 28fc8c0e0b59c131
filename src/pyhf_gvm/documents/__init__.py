"""What a valid workspace or combination is, and how ε and patches change one. It opens no file."""
