import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdse._errors import InputError
from jaxdse.io.text import decode, read_text

TEXT = "time,angle [°],Estação\n0,1.5,2\n"
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, end):
    assert decode(TEXT.replace("\n", end).encode(encoding), "x") == TEXT


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1,Напряжение фазы А,линия\n2,Ток нулевой последовательности\n", "cp1251"),
        ("1,母线电压,线路保护\n2,零序电流,高压侧开关\n", "gbk"),
        ("# ends in é", "cp1252"),
    ],
)
def test_legacy_code_pages(text, encoding):
    assert decode(text.encode(encoding), "x") == text


def test_refusals_name_the_file_and_the_cause(tmp_path):
    path = tmp_path / "a.txt"
    with pytest.raises(InputError, match=r"a\.txt: cannot be read"):
        read_text(path, 100)
    path.write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(path, 100)
    with pytest.raises(InputError, match="not a text file"):
        read_text(path, 1000)


@given(st.binary(max_size=60))
def test_any_bytes_give_text_or_a_message(content):
    try:
        assert "\r" not in decode(content, "x")
    except InputError as error:
        assert str(error).startswith("x: ")


@pytest.mark.parametrize(
    ("name", "page"),
    [("发电机电压", "gbk"), ("A相電壓", "big5"), ("母線電圧", "cp932"), ("모선 전압", "cp949")],
)
def test_a_few_channel_names_tell_their_code_page(name, page):
    text = f"1,{name}U21,,,V\n2,{name}U32,,,V\n"
    assert decode(text.encode(page), "a.cfg") == text
