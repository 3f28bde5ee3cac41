"""From measurements of a server to a profile, and from a profile to a config."""
