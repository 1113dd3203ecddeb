import gzip

import numpy as np
import pytest

from twinloop_sim import InputError
from twinloop_sim.files.tables import read_table


def read(tmp_path, content):
    path = tmp_path / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path)
    return {name: table.numbers(name).tolist() for name in table.names}


@pytest.mark.parametrize(
    "content",
    [
        "cost,delivery_pct\n1200,91.5\n3,0.25\n",
        "Cost;Delivery (%)\r\n1200;91,5\r\n3;0,25\r\n".encode("utf-16"),
        " COST \t Delivery PCT\n1 200\t91.5\n3\t0.25",
        'sep=,\nR\xe9sultats,\n,\ncost,delivery_pct,\n"1,200",91.5%,\n\n3,0.25,\n,,\n'.encode(
            "cp1252"
        ),
        "Runs\ncost,delivery\n,[%]\n1200,91.5\n3,0.25\n",
        "cost;delivery_pct\n1.200;91,5\n3;0,25\n",
        gzip.compress(b"\xef\xbb\xbfcost,delivery_pct\r1200,91.5\r3,.25\r"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == {"cost": [1200, 3], "delivery_pct": [91.5, 0.25]}


def test_missing_values_are_nan(tmp_path):
    assert np.isnan(read(tmp_path, "a,b\n1,\n2,N/A\n")["b"]).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1;1.200\n", "line 2, column b: '1.200' could be a decimal or thousands"),
        ("a,b\n1,2\n3,x\n", "line 3, column b: 'x' is not a number"),
        ("a,b\n1,2\n3,4,5\n", "line 3: 3 cells, not 2"),
        ("a,A\n1,2\n", "two columns are named 'a'"),
        ("1,2\n", "a header row must name the columns"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04rest", "workbook"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 99)[:-12], "cut short"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
