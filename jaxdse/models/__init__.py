"""State-space models of power systems, ready for any filter."""
