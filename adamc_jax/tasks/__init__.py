"""The entry points. Each picks parts and calls the engine."""
