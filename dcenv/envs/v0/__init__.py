"""The v0 environments, laid out as v1 is. A change to what they observe, decode or pay needs a new id."""
