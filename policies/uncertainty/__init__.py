"""Sets, and the calibration and samples that size them. Nothing here knows a data center."""
