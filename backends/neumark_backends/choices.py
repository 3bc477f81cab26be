"""What a user can ask of the backends. This module imports nothing, so that `--help` stays instant."""

MESHES = ("clements", "reck", "compact")
BACKENDS = ("matrix", "fock", "gaussian")
TARGETS = ("strawberryfields", "blackbird", "xir", "perceval")
TABLE_SUFFIXES = (".json", ".csv")
PICTURE_SUFFIXES = (".svg", ".png", ".pdf")
