import pytest

from daskrestore import InputError
from daskrestore._io.read.inputs import read_array

GRID = [[0.0, 0.25, -1.0], [0.5, 2.0, 0.001]]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "psf.CSV").write_bytes(text.encode(encoding))
    return read_array(tmp_path / "psf.CSV", name="PSF").tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0 0.25 -1\n0.5 2 1e-3",
        "# größe\r\n0, .25, -1,\r\n\r\n0.5, 2., 1E-3,\r\n,,,\r\n",
        "sep=;\n0;0,25;-1\r0,5;2;0,001",
        "Measured PSF 2024\n0\t0,25\t\N{MINUS SIGN}1\n0,5\t2\t0,001\n",
        "  0 0,25 -1\n0,5    2  0,001  # last row",
        'V1,V2,V3\n"0","0,25","-1"\n"0,5","2","0,001"',
        "[[0, 0.25, -1],\n [0.5, 2, 0.001]]",
        "[0 0.25 -1; 0.5 2 1D-3];",
        ",0,0.25,-1\n,0.5,2,0.001",
        "########\n#made by hand, 2 x 3\n0 \t0.25\t-1\n0.5\t2 \t0.001",
    ],
)
def test_ways_to_type_one_grid(tmp_path, text):
    assert read(tmp_path, text) == GRID


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert read(tmp_path, "# größe\n0,0.25,-1\n0.5,2,0.001\n", encoding) == GRID


def test_a_ramp_is_not_taken_for_positions(tmp_path):
    ramp = [[10 + 2 * x + y for x in range(12)] for y in range(3)]
    assert read(tmp_path, "\n".join(" ".join(map(str, row)) for row in ramp)) == ramp


def test_small_integer_kernels(tmp_path):
    assert read(tmp_path, "1,2,1") == [1, 2, 1]
    assert read(tmp_path, "1\n2\n1") == [[1], [2], [1]]
    assert read(tmp_path, "0,1,0\n1,4,1\n0,1,0") == [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
    assert read(tmp_path, "1 2 3\n4 5 6\n7 8 9") == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 1\n2 4\n", "Line 2 has 2 values"),
        ("1,,1\n2,4,2", "empty cell"),
        ("O.1 0.2 0.1\n0.2 0.4 0.2", "'O.1'"),
        ("#DIV/0!,2,1\n2,4,2", "'#DIV/0!'"),
        ("1\n#N/A\n1", "'#N/A'"),
        ("####\t2\t1\n2\t4\t2", "'####'"),
        ("O.1\n0.2\n0.1", "'O.1'"),
        ("1 1_0 1", "'1_0'"),
        ("1,200\t3\n4\t5", "thousands"),
        ("1.200;3\n4;5", "thousands"),
        ("1.200;0,5\n4;5", "one decimal mark"),
        ("0,25\n0,5\n0,25", "decimal marks"),
        ("x,y,value\n0,0,0.5\n0,1,0.5", "list"),
        ("0,1,2\n0.1,0.2,0.1\n0.2,0.4,0.2", "labels"),
        ("0,1,2,3,4,5\n7,1,8,2,8,1\n3,1,4,1,5,9", "first row counts"),
        ("0,700,300\n1,200,900\n2,400,100", "first column counts"),
        ("1 12\n2 17\n3 11\n4 19\n5 14", "first column counts"),
        ("".join(f"{400 + 2.5 * k} {k * k % 7}\n" for k in range(8)), "first column runs"),
        ("".join(f"{1.1**k:.4f} {k * k % 7} 0.1\n" for k in range(12)), "first column runs"),
        ("-3 -2 -1 0 1 2 3\n0 1 4 9 4 1 0", "first row runs"),
        (",0,1\n0,0.1,0.2\n1,0.2,0.4", "empty cell"),
        ("1 2\n3 4\n\n5 6\n7 8", "planes"),
        ("# nothing\n", "no numbers"),
    ],
)
def test_what_could_mean_two_things_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
