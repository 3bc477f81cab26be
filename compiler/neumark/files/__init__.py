"""Reading what users save, and writing files so that a failure loses nothing."""
