"""One pure step for one chain, the scan around it, and the host loop around that."""
