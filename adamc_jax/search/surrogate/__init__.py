"""A cheap stand-in for a slow simulator's margin. It guides the proposal, never the estimate."""
