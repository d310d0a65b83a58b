import pytest
from numpy.testing import assert_array_equal

from kronprec.io.files import FileError, read

TABLE = [[0.5, 1.25, 0], [2, -0.003, 4.5]]


def read_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "psf.csv").write_bytes(text.encode(encoding))
    return read(str(tmp_path / "psf.csv")).pixels


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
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
        "PSF of camera 2, in µm; 2 x 3\n\n0.5,1.25,0\n,,\n2,-0.003,4.5\n,,\n\n",
        "Kernel;;\n0,5;1,25;0;\n;;;\n2;-0,003;4,5;\n",
        "# saved by numpy\n0.5 1.25 0\n2 -0.003 4.5 # last\n",
        "0.5 1.25 0,\n2 -0.003 4.5,\n",
        "0.5 1.25 0;\n2 -0.003 4.5\n",
        "0.5, 1.25, 0;\n2, -0.003, 4.5;\n",
        "0,5\t1,25\t0;\n2\t-0,003\t4,5;\n",
        ",0,1,2\n0,0.5,1.25,0\n1,2,-0.003,4.5\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text, newline, encoding):
    assert_array_equal(read_text(tmp_path, text.replace("\n", newline), encoding), TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n", "line 2 has 2 values"),
        ("1,2,3\n4,,6\n", "line 2 has an empty cell"),
        ("1,2,O\n4,5,6\n", "line 1 has 'O'"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1 has '#DIV/0!'"),
        ("1;2;3\n#NV;5;6\n7;8;9", "line 2 has '#NV'"),
        ("#REF!,#REF!\n4,5\n", "line 1 has '#REF!'"),
        ("1,000\t20\n3\t4\n", "decimals or thousands"),
        ("0,25\n0,5\n0,25\n", "decimal comma"),
        ("only words\n", "no rows of numbers"),
    ],
)
def test_a_doubtful_table_is_refused_not_guessed(tmp_path, text, message):
    with pytest.raises(FileError, match=f"psf.csv: .*{message}"):
        read_text(tmp_path, text)
