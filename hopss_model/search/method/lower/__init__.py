"""The lower levels: ways to find an acceptable pair of the proximal problem."""
