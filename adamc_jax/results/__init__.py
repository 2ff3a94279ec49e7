"""Running moments, diagnostics, the result and its file format."""
