"""What the compiler lends to the backends, beyond its public names and `neumark.errors`.

The backends may import nothing else of it. None of this is a promise to users.
"""

from neumark.advice import Option, Remedy
from neumark.choices import check_choice
from neumark.display import (
    Rows,
    Words,
    accuracy,
    complex_number,
    counted,
    detectors,
    html_table,
    number,
    probability,
    spans,
    worded,
)
from neumark.files.program_saving import is_program_archive
from neumark.files.reading.document import REMARKS, load_document
from neumark.files.reading.grid import Grid, read_grid
from neumark.files.reading.numbers import is_number, parse_real
from neumark.files.reading.rows import Row
from neumark.files.reading.states_file import read_contents
from neumark.files.reading.text import first_bytes, naming
from neumark.files.reading.units import ARBITRARY, DBM, NO_UNIT, UNITS, Unit, plain_name
from neumark.files.spreadsheets import SPREADSHEET_SUFFIXES, can_hold, csv_text, write_csv
from neumark.files.storage import (
    FilePath,
    atomic_file,
    back_up,
    envelope,
    file_stems,
    make_folder,
    write_json,
    write_text,
)
from neumark.frontend.measurement import by_verdict, superpositions, verdict_columns
from neumark.ir.elements import beam_splitter_matrices, wrap
from neumark.ir.passes import between_neighbours, inverse, on_modes
from neumark.ir.program import check_ports
from neumark.layouts.fan_out import FanOut
from neumark.layouts.onto_modes import checked_wiring, circuits_on_modes
from neumark.limits import check_limit
from neumark.numerics.arrays import NO_LIGHT, NOISE, Complex, Index, Mask, Matrix, Real, squared
from neumark.numerics.linear_algebra import echelon_form, nearest_isometry, orthogonal_complement
from neumark.numerics.ties import ascending_order, first_largest
from neumark.progress import Progress
