"""Speed, accuracy and calibration, measured side by side. Run `python -m benchmarks.NAME`."""
