"""The kinds of input. Each file has a `read(item, reader)`, which gives None for any other kind."""
