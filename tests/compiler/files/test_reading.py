import datetime
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import neumark
from neumark.files.reading.numbers import parse_number
from support import random_density, random_states

KETS = np.array([[1, 0, 0], [0.6, -0.48 + 0.64j, 0]])
CLEAN = "label,prior,a,b,c\nH,0.25,1,0,0\nT,0.75,0.6,-0.48+0.64j,0\n"
ROOT_HALF = np.sqrt(0.5)


def read(content, name="states.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return neumark.read_states(name, **options)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *(
            (text, 0.5 - 0.5j)
            for text in ("(0.5-0.5j)", " (5.0e-01+-5.0e-01j)", "0.5 - 0.5i", "0.5 - 0.5*I", "1/2 - I/2")
        ),
        *((text, 0.5 - 0.5j) for text in ("0.5 − 0.5 I", "(1-i)/2", "0.5-j0.5", "5.*^-1 - 0.5`16 I", "½-½i")),
        *(
            (text, ROOT_HALF)
            for text in ("1/sqrt(2)", "1/Sqrt[2]", "1/√2", "2^-0.5", "2**(-1/2)", "cos(π/4)", "np.sqrt(.5)")
        ),
        *(
            (text, ROOT_HALF * (1 + 1j))
            for text in ("exp(i*pi/4)", "E^(I Pi/4)", "e^{iπ/4}", "(-1)^(1/4)", "exp(2i*pi/8)")
        ),
        ("-2^2", -4),
        ("2×10⁻³", 0.002),
        ("1.5D-1", 0.15),
        ("sqrt(-4)", 2j),
        ("-i", -1j),
    ],
)
def test_numbers_as_people_write_them(text, value):
    assert parse_number(text) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        *("", "nan", "inf", "1e999", "1/0", "9^9^9^9", "1 000", "1_000", "0.5 0.5i", "1/2i", "√2i", "e^i pi", "50%"),
        *(
            "1/2/2024",
            "2024-01-02",
            "1½",
            "__import__('os')",
            "(" * 50 + "1" + ")" * 50,
            "1+" * 500 + "1",
            "sqrt(2",
            "²",
        ),
    ],
)
def test_unclear_numbers_are_refused(text):
    with pytest.raises(ValueError, match="cannot read"):
        parse_number(text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("0.25", '"0,25"'),
        CLEAN.replace("label,prior", "LABEL,Prior"),
        CLEAN.replace("0.25", "1/4").replace("0.75", "75 %"),
        CLEAN.replace("prior", "Prior (%)").replace("0.25", "25").replace("0.75", "75"),
        "Our states\n\n" + CLEAN.replace("\nT", "\n,,,,\n# tilted by 53 degrees\n\nT") + "% the end\n",
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",0\nT", ",0  # horizontal\nT"),
        "# " + CLEAN,
        CLEAN.replace("label,prior,a,b,c", "# label prior a b c"),
        CLEAN.replace("a,b,c", "-1,0,1"),
        CLEAN.replace("a,b,c", "l=-2,l=-1,l=0").replace("0.64j", "0.64im"),
        *(
            f"label,prior,{pair.format('Alpha')},{pair.format('Beta')},c\nH,0.25,1,0,0,0,0\nT,0.75,0.6,0,-0.48,0.64,0\n"
            for pair in ("Re{0},Im{0}", "{0}re,{0}im", "{0}_r,{0}_i", "{0} (real part),{0} (imaginary part)")
        ),
        CLEAN.replace("0.25", "０．２５"),
        "a0,a1,Remarks,a2,prior,label\n1,0,checked,0,0.25,H\n0.6,-0.48+0.64j,,0,0.75,T\n",
        "b,prior,c,label,d\n1,0.25,0,H,0\n0.6,0.75,-0.48+0.64j,T,0\n",
        ",label,prior,0,1,2\n0,H,0.25,1,0,0\n1,T,0.75,0.6,-0.48+0.64j,0\n",
        "label,prior,re0,im0,re1,im1,re2,im2\nH,0.25,1,0,0,0,0,0\nT,0.75,0.6,0,-0.48,0.64,0,0\n",
        "name,prior,Re(H),Re(V),Re(W),Im(H),Im(V),Im(W)\nH,0.25,1,0,0,0,0,0\nT,0.75,0.6,-0.48,0,0,0.64,0\n",
        "label,prior,a_im,a_re,bReal,bImag,c\nH,0.25,0,1,0,0,0\nT,0.75,0,0.6,-0.48,0.64,0\n",
    ],
)
def test_tables_as_people_save_them(content):
    ensemble = read(content)
    assert np.allclose(ensemble.kets, KETS)
    assert (ensemble.labels, ensemble.priors.tolist()) == (("H", "T"), [0.25, 0.75])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "   1.0000 + 0.0000i   0.0000 + 0.0000i   0 + 0i\n   0.6000 + 0.0000i  -0.4800 + 0.6400i   0 - 0i\n"),
        ("a.txt", "My states\n1 0 0\n0.6 -0.48+0.64i 0\n"),
        ("a.txt", "{{1, 0, 0},\n {3/5, -0.48 + 0.64*I, 0}}"),
        ("a.txt", "[1 0 0; 0.6 -0.48+0.64i 0]"),
        ("a.csv", "a2,a0,a1\n0,1,0\n0,0.6,-0.48+0.64i\n"),
        ("a.csv", "00,01,10\n1,0,0\n0.6,-0.48+0.64i,0\n"),
        ("a.csv", "x,y,z\n1,0,0\n0.6,-0.48+0.64i,0\n"),
        ("a.csv", "H,1,0,0\nT,0.6,-0.48+0.64i,0\n"),
        ("a.csv", ",0,1,2\n0,1,0,0\n1,0.6,-0.48+0.64i,0\n"),
        ("a.json", '[[1, 0, 0], [0.6, {"re": -0.48, "im": 0.64}, 0]]'),
        ("a.json", '{"States": [[1, 0, 0], ["3/5", "-0.48+0.64j", 0]], "priors": ["50%", "1/2"]}'),
        ("a.toml", 'states = [[1, 0, 0], [0.6, "-0.48+0.64j", 0]]'),
    ],
)
def test_other_text_forms(name, content):
    assert np.allclose(read(content, name).kets, KETS)


@pytest.mark.parametrize("options", [{}, {"delimiter": ","}, {"header": "two states"}])
def test_numpy_savetxt(options):
    np.savetxt("a.txt", random_states(3, 4), **options)
    assert np.array_equal(neumark.read_states("a.txt").kets, random_states(3, 4))


def test_binary_files():
    named = {"states": KETS, "priors": [0.25, 0.75], "labels": ["H", "Tilt"]}
    np.save("a.npy", KETS)
    np.savez("a.npz", **named)
    savemat("a.mat", named)
    savemat("cells.mat", {**named, "labels": np.array(["H", "Tilt"], dtype=object)})
    savemat("columns.mat", {"Psi": KETS.T})
    savemat("pages.mat", {"states": KETS.T[:, None, :]})
    for name in ("a.npy", "pages.mat"):
        assert np.allclose(neumark.read_states(name).kets, KETS)
    assert np.allclose(neumark.read_states("columns.mat", states_in="columns").kets, KETS)
    for name in ("a.npz", "a.mat", "cells.mat"):
        ensemble = neumark.read_states(name)
        assert np.allclose(ensemble.kets, KETS)
        assert (ensemble.labels, ensemble.priors.tolist()) == (("H", "Tilt"), [0.25, 0.75])


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("axis", [0, 2])
def test_matlab_stacks_of_density_matrices(count, axis):
    states = np.array([random_density(2, 2, seed) for seed in range(count)])
    savemat("a.mat", {"density_matrices": np.moveaxis(states, 0, axis)})
    assert np.allclose(neumark.read_states("a.mat").kets, neumark.Ensemble.from_states(states).kets)


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save("a.xlsx")
    return "a.xlsx"


def test_workbooks():
    rows = [
        ["My states"],
        [],
        [None, "Label", "a", "b", "c"],
        [None, "H", 1, 0, 0],
        [None, "T", "=3/5", "-0.48+0.64i", 0],
    ]
    assert np.allclose(neumark.read_states(workbook([["Notes only"]], rows)).kets, KETS)
    with pytest.raises(ValueError, match="all hold numbers"):
        neumark.read_states(workbook(rows, rows))
    with pytest.raises(ValueError, match=r"line 2.*date"):
        neumark.read_states(workbook([[1, 0, 0], [0, 1, datetime.date(2026, 1, 2)]]))


def test_labels_in_any_script_and_code_page():
    text = CLEAN.replace("H,", "гориз,").replace("T,", '"a, ""b""",')
    assert read(text).labels == read(text.encode("cp1251"), encoding="cp1251").labels == ("гориз", 'a, "b"')
    with pytest.raises(ValueError, match=r"line 2.*encoding="):
        read(text.encode("cp1251"))
    with pytest.warns(neumark.Notice, match="Windows-1252"):
        assert read(CLEAN.replace("T,", "incliné 45°,").encode("cp1252")).labels[1] == "incliné 45°"


def test_states_in_columns():
    assert read("label,group,a,b\nH,x,1,0\nT,y,0.6,0.8\n").groups == ("x", "y")
    text = "component,H,T\nprior,25%,75%\ngroup,x,y\na,1,0.6\nb,0,-0.48+0.64j\nc,0,0\n"
    ensemble = read(text, states_in="columns")
    assert ensemble.groups == ("x", "y")
    assert np.allclose(ensemble.kets, KETS)
    assert (ensemble.labels, ensemble.priors.tolist()) == (("H", "T"), [0.25, 0.75])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "1,0.6\n0,0.8\n", 'states_in="columns"'),
        ("a.csv", "1,0\n0.6\n", "line 2 has 1 entries"),
        ("a.csv", "a,b\n1,0\n0,6,0,8\n", "line 3 has 4 entries.*decimal commas"),
        ("a.csv", "a,b,c\n1,0,0\n0.6,,0.8\n", "line 3, column 'b'.*empty"),
        ("a.csv", "o.6,0.8\n1,0\n", "line 1, column 1"),
        ("a.csv", "NaN,NaN\n1,0\n0,1\n", "line 1"),
        ("a.csv", "1,0,0\nx,1,0\n", "line 2, column 1"),
        ("a.csv", "0.3,1,0\n0.7,0.6,0.8\n", "looks like priors"),
        ("a.csv", "priro,a,b\n0.3,1,0\n0.7,0.6,0.8\n", "'priro', which looks like priors"),
        ("a.csv", "1,1,0\n2,0.6,0.8\n", "row numbers"),
        ("a.csv", "0,1,2\n1,0,0\n0,1,0\n", "column numbers"),
        ("a.csv", "re0,im0,re1\n1,0,0\n0,0,1\n", "'re1' has no partner"),
        ("a.csv", "label,a,b\n#1,1,0\nT,0.6,0.8\n", "line 2 could be a comment"),
        ("a.csv", "1,000;0.5\n0.5;0.5\n", "ambiguous"),
        ("a.txt", "0.5 +0.5i 0.7\n0.5 -0.5i 0.7\n", "one number or two"),
        ("a.csv", "1,0\n(0.6),0.8\n", "line 2, column 1.*brackets"),
        ("a.csv", "#DIV/0!,0\n0.6,0.8\n", "line 1, column 1"),
        ("a.csv", "H,1,0\nV,0,1\nTotal,1,1\n", "line 3 looks like a sum"),
        ("a.csv", "cos(30gon),sin(30gon)\n1,0\n", "line 1, column 1"),
        ("a.csv", "1/2i,1/2i\n1,0\n", "line 1, column 1"),
        ("a.csv", "1,2,3\n1,0,0\n0,1,0\n", "column numbers"),
        ("a.csv", "H,1,0\nD,0.6,0.8\nprior,0.3,0.7\n", "line 3 holds priors"),
        ("a.csv", "name,label,a\nH,h,1\n", "could be the label"),
        ("a.csv", "re0,im0\n1j,0\n", "holds complex numbers"),
        ("a.csv", '1,0\n"0,1\n', "line 2: a quotation mark"),
        ("a.json", '{"povm": [[[1]]], "priors": [1]}', "priors but no states"),
        ("a.csv", "", "empty"),
        ("a.csv", "a,b\n", "no rows"),
        ("a.csv", b"\x89PNG\x00\x00\x00\x01", "not"),
        ("a.csv", "1,0\n" * 10**5, "limit"),
        ("a.json", '{"states": [[1, 0]], "state": 1}', "did you mean 'states'"),
        ("a.json", '{"states": [[1, 0]], "states": [[0, 1]]}', "twice"),
        ("a.json", '{"states": [[1, 0], [true, 0]]}', r"states\[1\]\[0\]"),
        ("a.json", '{"states": [[[1, 0], [0, 0]], [[0, 0], [0, 1]]]}', "as strings"),
        ("a.json", '{"states": [[1, 0], [0', "not valid JSON.*line 1"),
        ("a.json", "[" * 10**5, "not valid JSON"),
        *((name, b"PK\x03\x04 rubbish", "not a readable") for name in ("a.xlsx", "a.npz", "a.npy", "a.mat")),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_ambiguous_or_damaged_files_name_the_cause_and_the_place(name, content, message):
    with pytest.raises(ValueError, match=f"^{name}: .*{message}.*$"):
        read(content, name)


def test_nothing_is_unpickled_or_allocated_on_a_files_word():
    np.save("a.npy", np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="pickled"):
        neumark.read_states("a.npy")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("states.npy", header.getvalue())
    with Path("huge.csv").open("wb") as stream:
        stream.truncate(2**32)
    for name in ("a.npz", "huge.csv"):
        with pytest.raises(ValueError, match="limit"):
            neumark.read_states(name)
