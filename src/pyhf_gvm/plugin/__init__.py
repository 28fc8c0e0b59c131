"""Everything that touches pyhf: its classes extended with ε, and its models read into arrays."""
