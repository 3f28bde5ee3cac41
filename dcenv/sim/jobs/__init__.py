"""The scheduler of whole jobs, which works under a plan's quotas."""
