"""The front end: from states to the best measurement, and to its unitary U = U1·U0."""
