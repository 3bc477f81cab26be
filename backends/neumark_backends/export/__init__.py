"""Programs for other tools, and for an optical table."""
