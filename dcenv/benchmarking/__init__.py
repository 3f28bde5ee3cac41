"""The benchmark: fixed suites of scenarios, the built-in policies' scores on them, and their ranking."""
