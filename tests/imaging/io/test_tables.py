import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kronprec.imaging.io.files import FileError, read
from kronprec.imaging.io.spectra import Hints

TABLE = [[0.5, 1.25, 0], [2, -0.003, 4.5]]


def read_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "psf.csv").write_bytes(text.encode(encoding))
    return read(str(tmp_path / "psf.csv")).pixels


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r\n")],
)
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.25,0\n2,-3e-3,4.5",
        "0.5, 1.25, 0\n2, -.003, +4.5\n",
        "0,5;1,25;0\n2;-3,0E-03;4,5\n",
        "0.5\t1.25\t0\n2\t-0.003\t4.5\n",
        "0,5\t1,25\t0\n2\t-0,003\t4,5\n",
        "  0.5   1.25  0\n  2  -0.003  4.5  \n",
        '"0,5","1,25",0\n2,"-0,003","4,5"\n',
        "PSF of camera 2, in µm; 2 x 3\n\n0.5,1.25,0\n\n2,-0.003,4.5\n,,\n\n",
        "Kernel;;\n0,5;1,25;0;\n2;-0,003;4,5;\n;;;\n",
        "# saved by numpy\n0.5 1.25 0\n2 -0.003 4.5 # last\n",
        "0.5 1.25 0,\n2 -0.003 4.5,\n",
        "0.5 1.25 0;\n2 -0.003 4.5\n",
        "0.5, 1.25, 0;\n2, -0.003, 4.5;\n",
        "0,5\t1,25\t0;\n2\t-0,003\t4,5;\n",
        '"Kernel\n(raw)",b,c\n0.5,1.25,0\n2,-0.003,4.5\n',
        "01.05.2024\n5.0D-01 1.25D+00 0\n2 -3.0d-3 4.5\n",
        "Size 2 x 3\n0.5 1.25 0\n2 -0.003 4.5\n",
        ",0,1,2\n0,0.5,1.25,0\n1,2,-0.003,4.5\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text, newline, encoding):
    assert_array_equal(read_text(tmp_path, text.replace("\n", newline), encoding), TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n", "line 2 has 2 values"),
        ("1;2;3\n4,5,6\n7,8,9\n", "line 1 has 1 values"),
        ("1,5;2\n3.5;4\n", "'1,5' on line 1 and '3.5' on line 2"),
        ("1,2\n3,4\nEnd\n", "line 3 has 'End'"),
        ("400 over range\n401 5\n402 6\n", "line 1 has 'over'"),
        ("volts\nabout 1.5\n2.5\n", "line 2 has 'about 1.5'"),
        ("400,12\n401\n402,15\n", "one value or two"),
        (",a,b\n5,1.5,2\n3,4.5,1\n9,1,1\n", "first column may label"),
        ("1,2,O\n4,5,6\n", "line 1 has 'O'"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1 has '#DIV/0!'"),
        ("1;2;3\n#NV;5;6\n7;8;9", "line 2 has '#NV'"),
        ("#REF!,#REF!\n4,5\n", "line 1 has '#REF!'"),
        *((f"{error};2\n4;5\n6;7\n", "line 1 has '#") for error in ["#ЗНАЧ!", "#Н/Д", "#I/T", "#ÉRTÉK!", '"#N/B"']),
        ("400,2.5\n401,-1.#IND\n", "line 2 has '-1.#IND'"),
        ("1.#QNAN0\n2.5\n", "line 1 has '1.#QNAN0'"),
        ("--,--,--\n4,5,6\n", "line 1 has only '--'"),
        ("400.5,1,478.95\n401.5,1,050.25\n", "'1,050.25' on line 2 may be one value or two"),
        ("nm,I\n400.5,1,478.95\n401.5,1,250.25\n", "'1,478.95' on line 2 may be one value or two"),
        ("1 478,9\n1 050,2\n", "'1 050,2' on line 2 may be one value or two"),
        ("1,000\t20\n3\t4\n", "decimals or thousands"),
        ("0,25\n0,5\n0,25\n", "one value or two"),
        ("only words\n", "no rows of numbers"),
        ("400.0 nm,13.5 V\n400.5,14\n401,12\n", "line 1 has '400.0 nm'"),
        *((f"{prefix}35\n25\n15\n", "line 1 has") for prefix in ["–", "≤", "[", "\u200b", "\ufeff\ufeff"]),
        *((f"{signs}\n2.5\n1.5\n", "line 1 has only") for signs in ["--", "*****", "—"]),
    ],
)
def test_a_doubtful_table_is_refused_not_guessed(tmp_path, text, message):
    with pytest.raises(FileError, match=f"psf.csv: .*{message}"):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "line", "readings"),
    [
        (
            "1,5,3\n,,\n4,2,6\n",
            2,
            {"skip-empty": [[1, 5, 3], [4, 2, 6]], "keep-empty": [[1, 5, 3], [np.nan] * 3, [4, 2, 6]]},
        ),
        ("1,,3\n4,,6\n", 1, {"skip-empty": [[1, 3], [4, 6]], "keep-empty": [[1, np.nan, 3], [4, np.nan, 6]]}),
        ("a,b,c\n,,\n4,2,6\n", 2, {"skip-empty": [[4, 2, 6]], "keep-empty": [[np.nan] * 3, [4, 2, 6]]}),
        ("y\n1\n\n3\n", 3, {"skip-empty": [[1], [3]], "keep-empty": [[1], [np.nan], [3]]}),
        ("1,500\t20\n3\t4\n", 1, {"decimal-comma": [[1.5, 20], [3, 4]], "decimal-point": [[1500, 20], [3, 4]]}),
        ("999;2\n1.500;4\n", 2, {"decimal-comma": [[999, 2], [1500, 4]], "decimal-point": [[999, 2], [1.5, 4]]}),
        ("0,25\n0,5\n", 1, {"decimal-comma": [[0.25], [0.5]]}),
        ("0,1\n2.5,3\n1.5,4\n", 1, {"heading": [[2.5, 3], [1.5, 4]], "no-heading": [[0, 1], [2.5, 3], [1.5, 4]]}),
        ("999\n1.500\n", 2, {"decimal-comma": [[999], [1500]], "decimal-point": [[999], [1.5]]}),
        ("0\n2.5\n0.0\n", 1, {"heading": [[2.5], [0]], "no-heading": [[0], [2.5], [0]]}),
        ("0,1\n1,2.5\n2,1.5\n", 1, {"heading": [[1, 2.5], [2, 1.5]], "no-heading": [[0, 1], [1, 2.5], [2, 1.5]]}),
        ("0\n7\n0\n12\n", 1, {"heading": [[7], [0], [12]], "no-heading": [[0], [7], [0], [12]]}),
        ("0,1\n1,5\n2,3\n", 1, {"heading": [[1, 5], [2, 3]], "no-heading": [[0, 1], [1, 5], [2, 3]]}),
        ("x,2,3\n4,5,6\n", 1, {"heading": [[4, 5, 6]]}),
        (",7,9\n0,4,5\n1,6,2\n", 1, {"heading": [[4, 5], [6, 2]]}),
    ],
)
def test_a_refusal_names_the_line_and_the_flags_that_settle_it(tmp_path, text, line, readings):
    for word, expected in readings.items():
        with pytest.raises(FileError, match=rf"line {line}\b.*--table {word}"):
            read_text(tmp_path, text)
        assert_array_equal(read(str(tmp_path / "psf.csv"), Hints(frozenset([word]))).pixels, expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n0.5\n0\n", [[0], [0.5], [0]]),
        ("y\n0\n0.5\n", [[0], [0.5]]),
        ("0.0\n4\n1\n", [[0], [4], [1]]),
        ("12.5,478,3\n31.5,050,4\n", [[12.5, 478, 3], [31.5, 50, 4]]),
        (",0\n400.5,3\n401,9\n401.5,4\n402,1\n402.5,2\n", [3, 9, 4, 1, 2]),
        ("1\xa0478,5;2\n3;1’000\n", [[1478.5, 2], [3, 1000]]),
    ],
)
def test_tables_that_are_not_in_doubt(tmp_path, text, expected):
    assert_array_equal(read_text(tmp_path, text), expected)


@pytest.mark.parametrize("text", ["1\xa0478,5;2\xa0000,5\n3;4\n", "1’478.5\n3.5\n"])
def test_a_byte_of_a_code_page_within_a_number_is_not_guessed(tmp_path, text):
    with pytest.raises(FileError, match=r"line 1 .*save it as UTF-8"):
        read_text(tmp_path, text, "cp1252")


@pytest.mark.parametrize("seed", range(40))
def test_every_value_of_a_random_table_is_read(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = np.round(rng.normal(size=rng.integers(3, 5, 2)) * 10.0 ** rng.integers(0, 7), 2)
    values[rng.integers(len(values)), 1] = np.nan
    separator = rng.choice(list(",;\t |"))
    marks = str.maketrans(".,", ",.") if rng.random() < 0.5 else {}
    style = rng.choice(["{:.2f}", "{:,.2f}", "{:.10e}"])
    quoted = '"{}"' if separator == "," or rng.random() < 0.3 else "{}"
    gap = rng.choice(["NA", "n/a", "NaN"] + [""] * (separator != " "))
    cells = [[gap if np.isnan(value) else style.format(value).translate(marks) for value in row] for row in values]
    heading = [[f"V{index}" for index in range(values.shape[1])]] * rng.integers(3)
    lines = ["Run of 2024-05-01"] * rng.integers(2) + [
        separator.join(map(quoted.format, row)) for row in heading + cells
    ]
    assert_array_equal(read_text(tmp_path, "\n".join(lines)), values)


def write_frame(tmp_path, values, index, columns, corner=","):
    """Write a data frame as pandas does; or with no corner, as R's write.table does."""
    rows = [",".join(map(str, [name, *row])) for name, row in zip(index, values, strict=True)]
    path = tmp_path / "frame.csv"
    path.write_text("\n".join([corner + ",".join(map(str, columns)), *rows]))
    return str(path)


def words(*given, axis=None):
    return Hints(frozenset(given), axis)


@pytest.mark.parametrize("index", [range(17, 25), [3, 4, 9, 10, 11, 20, 22, 31]])
@pytest.mark.parametrize("columns", [range(6), range(40, 46), "abcdef"])
def test_the_labels_of_a_cropped_or_filtered_frame_are_skipped_aloud(tmp_path, rng, index, columns):
    values = rng.random((8, 6))
    path = write_frame(tmp_path, values, index, columns)
    for hints in words(), words(axis=()):
        picture = read(path, hints)
        assert_array_equal(picture.pixels, values)
        assert f"'{index[0]}' to '{index[-1]}'" in picture.notes[0]
    with pytest.raises(FileError, match="--table no-row-names"):
        read(path, words(axis=(0,)))
    assert_array_equal(read(path, words("no-row-names", axis=(0,))).meta["axis"].coordinates, index)


@pytest.mark.parametrize(
    ("index", "corner"),
    [
        (np.arange(400, 440), ","),
        (np.arange(400, 480, 10), ","),
        (np.arange(8) / 4, ","),
        (np.array([5, 2, 7, 1, 0, 9]), ","),
        (np.arange(11, 19), ""),
    ],
)
def test_labels_that_may_be_an_axis_are_refused_until_a_flag_settles_them(tmp_path, rng, index, corner):
    values = rng.random((len(index), 4))
    path = write_frame(tmp_path, values, index, "abcd", corner)
    for hints in words(), words(axis=()):
        with pytest.raises(FileError, match=r"line 2 .*--table row-names.*--table no-row-names"):
            read(path, hints)
    assert_array_equal(read(path, words("row-names")).pixels, values)
    assert_array_equal(read(path, words("no-row-names", axis=())).pixels, np.c_[index, values])
    assert_array_equal(read(path, words(axis=(0,))).meta["axis"].coordinates, index)


def test_a_frame_of_spectra_keeps_its_axis(tmp_path, rng):
    signals = rng.random((30, 2))
    places = 400.25 + np.arange(30)
    frames = [
        (places, signals, places, signals),
        (range(50, 80), np.c_[places, signals], places, signals),
        (range(50, 80), signals[:, :1], range(50, 80), signals[:, 0]),
    ]
    for index, values, axis, expected in frames:
        picture = read(write_frame(tmp_path, values, index, "abc"[: values.shape[1]]))
        assert_array_equal(picture.meta["axis"].coordinates, axis)
        assert_array_equal(picture.pixels, expected)


def test_numbers_that_a_flag_makes_a_heading_are_not_dropped_in_silence(tmp_path):
    (tmp_path / "psf.csv").write_text("0\n1\n4\n1\n0\n")
    assert "line 1" in read(str(tmp_path / "psf.csv"), words("heading")).notes[0]


@pytest.mark.parametrize(
    ("text", "padding"),
    [
        ("4,2,6\n3,9,5\n,,\n", [(0, 1), (0, 0)]),
        ("4,2,6,\n3,9,5,\n", [(0, 0), (0, 1)]),
        ("\t4\t2\t6\n\t3\t9\t5\n", [(0, 0), (1, 0)]),
        ("a,b,c,d\n,4,2,6\n,3,9,5\n", [(0, 0), (1, 0)]),
        ("Dark frame;;;;;\n;;;;;\n;4;2;6;;\n;3;9;5;;\n;;;;;\n\n", [(1, 1), (1, 2)]),
    ],
)
def test_an_image_does_not_change_its_shape_in_silence(tmp_path, text, padding):
    values = np.array([[4.0, 2, 6], [3, 9, 5]])
    path = str(tmp_path / "psf.csv")
    assert_array_equal(read_text(tmp_path, text), values)
    assert "--table keep-outer" in read(path).notes[0]
    assert not read(path, words("skip-outer")).notes
    assert_array_equal(read(path, words("keep-outer")).pixels, np.pad(values, padding, constant_values=np.nan))


def test_trailing_separators_beside_a_spectrum_need_no_word(tmp_path):
    assert_array_equal(read_text(tmp_path, "4,7,\n5,2,\n6,9,\n7,1,\n8,3,\n,,\n"), [7, 2, 9, 1, 3])
    assert not read(str(tmp_path / "psf.csv"), words("keep-outer")).notes


@pytest.mark.parametrize("start", [0, 400])
def test_a_named_column_with_no_unit_is_not_taken_for_row_names(tmp_path, rng, start):
    signals = rng.random((12, 2))
    picture = read(write_frame(tmp_path, signals, range(start, start + 12), "VV", "pixel,left,right\n,"))
    assert_array_equal(picture.meta["axis"].coordinates, start + np.arange(12))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("I\nOVER\nOVER\n2.5\n1.5\n", "Lines 1 to 3 were taken for headings"),
        ("a,b,c\nOVRFLW,OVRFLW,OVRFLW\n4,2,6\n3,9,5\n", "Lines 1 to 2 were taken for headings"),
        ("4,2,6\n3,9,5\n\n7,1,2\n5,5,8\n", "2 blocks of 2 rows"),
        ("# slice\n4 2 6\n3 9 5\n# slice\n7 1 2\n5 5 8\n", "2 blocks of 2 rows"),
        ("a,b,c\n" + "4,2,6\n3,9,5\n" * 6, "an image 3 pixels wide"),
        ("4,2,6\n\n3,9,5\n\n7,1,2\n", ""),
        ("nm,I\nnm,V\n4,7\n5,2\n6,9\n7,1\n8,3\n", ""),
    ],
)
def test_a_layout_that_may_be_misread_gets_a_warning(tmp_path, text, note):
    read_text(tmp_path, text)
    notes = " ".join(read(str(tmp_path / "psf.csv")).notes)
    assert note in notes
    assert bool(notes) == bool(note)
