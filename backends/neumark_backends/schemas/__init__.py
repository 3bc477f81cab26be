"""JSON Schemas of the chip and table files, for editors and other programs."""
