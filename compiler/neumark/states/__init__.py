"""The states to tell apart, checked and normalised."""
