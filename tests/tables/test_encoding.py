import bz2
import codecs
import gzip
import io
import zipfile

import numpy as np
import pytest

from tauprobe.errors import DataError
from tauprobe.tables import read_table, read_text

TEXT = "id,m\nSN é,23.5\n"
ENCODED = {
    **{name: TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")},
    **{name: TEXT.encode(name) for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")},
    "marked utf-16-be": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "doubled CR": TEXT.replace("\n", "\r\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "Ctrl-Z": TEXT.encode() + b"\x1a",
    "gzipped utf-16": gzip.compress(TEXT.encode("utf-16")),
    "gzipped twice": gzip.compress(gzip.compress(TEXT.encode())),
}


@pytest.mark.parametrize("form", ENCODED)
def test_unicode_in_any_form(save, form):
    path = save(ENCODED[form])
    assert read_text(path) == TEXT
    assert read_table(path).text("id").tolist() == ["SN é"]


@pytest.mark.parametrize(("word", "code_page"), [("Müller", "cp1252"), ("Нире", "cp1251"), ("超新星", "gbk")])
def test_a_code_page_is_accepted_only_where_it_changes_nothing(read, save, word, code_page):
    table = read(f"id,m,host\na,23.5,{word}\n".encode(code_page))
    assert (table.numbers("m").tolist(), table.text("id").tolist(), table.notes) == ([23.5], ["a"], ())
    with pytest.raises(DataError, match=r"line 2: column 'host' .* Save the file as UTF-8"):
        table.text("host")

    assert read_text(save(f"seed = 1  # {word}\n".encode(code_page))).startswith("seed = 1  # ")
    with pytest.raises(DataError, match=r"line 2: .* Save the file as UTF-8"):
        read_text(save(f'seed = 1\nfile = "#{word}.csv"\n'.encode(code_page)))


def zipped(member):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(member, "m\n23.5\n")
    return stream.getvalue()


PACKED = gzip.compress(("m\n" + "".join(f"{i}.5\n" for i in range(1000))).encode())
REFUSED = {
    "is empty": b"",
    "is empty.": codecs.BOM_UTF8 + b" \r\n",
    "truncated gzip": PACKED[:-20],
    "damaged gzip": PACKED[:-8] + bytes(8),
    "Excel workbook, which": zipped("xl/workbook.xml"),
    "Excel workbook or": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(100),
    "zip archive": zipped("table.csv"),
    "an Avro file": b"Obj\x01\x04\x16avro.schema",
    "bzip2": bz2.compress(b"m\n23.5\n"),
    "binary data": np.random.default_rng(0).bytes(2000),
    "line 3: there is a NUL": b"m\n23.5\n23\0",
    "UTF-16-LE text but is damaged": codecs.BOM_UTF16_LE + TEXT.encode("utf-16-le")[:-1],
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\nsize 12\n",
    "web page": b"\n<!DOCTYPE html>\n<html>",
    "is XML": b'<?xml version="1.0"?>\n<catalogue>',
    "is JSON": b'[{"m": 23.5}]',
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_no_table_is_named(read, cause):
    with pytest.raises(DataError, match=f"catalogue.*{cause}"):
        read(REFUSED[cause])


@pytest.mark.parametrize("reader", [read_table, read_text])
def test_paths_that_are_no_files(save, tmp_path, reader):
    with pytest.raises(DataError, match="is a folder"):
        reader(tmp_path)
    with pytest.raises(DataError, match=r"does not exist\. Check the path"):
        reader(tmp_path / "a.csv")
    save(PACKED, "a.csv.gz")
    with pytest.raises(DataError, match=r"Did you mean .*a\.csv\.gz"):
        reader(tmp_path / "a.csv")
