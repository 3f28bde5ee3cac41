"""The search for the boldest value of a number at which a policy keeps ε."""
