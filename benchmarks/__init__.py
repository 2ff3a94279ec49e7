"""Speed, accuracy and calibration, measured side by side. Run each as `python -m benchmarks.NAME`."""
