"""Turns downloads into a scenario's series, and benchmarks of a server into its configs."""
