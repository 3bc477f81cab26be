"""The intermediate representation: circuits of beam splitters and phase shifters."""
