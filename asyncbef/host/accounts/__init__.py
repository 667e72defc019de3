"""A host's bookkeeping: which programs it has, and what they and their groups have used."""
