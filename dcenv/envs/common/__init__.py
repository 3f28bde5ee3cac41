"""What every version of the environments shares."""
