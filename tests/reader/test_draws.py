import gzip
from pathlib import Path

import pytest

from jaxepi.data.draws import read_draws
from jaxepi.errors import ModelError


@pytest.fixture
def read(tmp_path):
    def from_bytes(data):
        (path := tmp_path / "draws.csv").write_bytes(data)
        return read_draws(str(path), ["beta", "S"])[0]

    return from_bytes


@pytest.mark.parametrize(
    "data",
    [
        b"beta,S\n0.25,990\n1.5,1000",
        "beta,S\r\n0.25,990\r\n1.5,1000\r\n,\r\n".encode("utf-8-sig"),
        "beta\tS\r\n0,25\t990\r\n1,5\t1000\r\n".encode("utf-16"),
        b"sep=;\nbeta;S;\n2,5E-01;990;\n\n1,500;1000;\n",
        b'# from R\n"","beta","S"\n"1","0,25",990\n"2","1,5",1e3\n',
        b"Posterior draws, run 2\n\nBETA,s,lp__\n0.25,990,-5\n1.5,1000,-6\nmean,995,-5.5\n",
        b"# Stan\nlp__,beta,S\n# Adaptation terminated\n-5,0.25,990\n-6,1.5,1000\n# Elapsed: 2 s\n",
        b'"beta" "S"\n"1" 0.25 990\n"2" 1.5 1000\n',
        b"beta;S\n0,25;990\n1,5;1.000\n",
        pytest.param(gzip.compress(b",beta,S\n0,0.25,990\n1,1.5,1000\n"), id="gzip"),
    ],
)
def test_tables_as_programs_save_them(read, data):
    assert read(data) == {"beta": [0.25, 1.5], "S": [990, 1000]}


def test_one_column_with_decimal_commas(read):
    assert read(b"beta\n0,25\n1,5\n") == {"beta": [0.25, 1.5]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"betta,R\n1,2", "no draws.*Did you mean 'beta'"),
        (b"beta,beta\n1,2", "two columns"),
        (b"beta,S\n0,25,990", "line 2: there are more values than names"),
        (b"beta,S\n1,2\n\n1", "line 4: S is missing"),
        (b"beta,S\n1,NA", "S is 'NA'"),
        (b"beta,S\n1,2\n#DIV/0!,2", "line 3: beta is .#DIV"),
        (b"beta,S\n1,1e999", "finite"),
        (b"beta;S\n0,25;1.5", "the decimal mark is a comma"),
        (b"beta;S\n1;1,000", "could be 1 or 1000"),
        (b"beta;S\n1;1.000", "could be 1 or 1000"),
        (b"beta,S\n", "no draws"),
        (b"", "no draws"),
        (b"PK\x03\x04\x00\xff\x80\x00\x00", "not CSV"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(read, data, message):
    with pytest.raises(ModelError, match=message):
        read(data)


def test_other_columns_get_a_note():
    path = Path(__file__).parents[1] / "data/tables/draws_stan.csv"
    columns, (note,) = read_draws(str(path), ["beta", "gamma"])
    assert columns == {"beta": [0.3, 0.4], "gamma": [0.1, 0.2]} and "lp__" in note
