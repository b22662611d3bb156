import pytest

from nlmeppz.reading.decoding import decode_text

TEXT = 'groups = "Köln"\nunit = "µg"\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_needs_no_option(mark, codec, end):
    assert decode_text((mark + TEXT.replace("\n", end)).encode(codec), "f") == TEXT


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_overrides_the_option(codec):
    assert decode_text(TEXT.encode(codec), "f", "cp1252") == TEXT


@pytest.mark.parametrize(
    ("word", "codec"),
    [("Köln", "cp1252"), ("Łódź", "cp1250"), ("Омск", "cp1251"), ("東京", "cp932")],
)
def test_a_code_page_is_not_guessed(word, codec):
    raw = f"site\r\n{word}\r\n".encode(codec)
    with pytest.raises(ValueError, match=r"f\.csv, line 2: the byte 0x.*encoding='cp1252'"):
        decode_text(raw, "f.csv")
    assert decode_text(raw, "f.csv", codec) == f"site\n{word}\n"


@pytest.mark.parametrize("codec", [f"cp{page}" for page in range(1250, 1259)])
def test_signs_that_all_code_pages_share(codec):
    text = "µg/L, 37\xa0K ± 1 °C"
    assert decode_text(text.encode(codec), "f") == text


@pytest.mark.parametrize(
    ("raw", "encoding", "message"),
    [
        (TEXT.encode("utf-16")[:-1], None, "line 2.*cut short"),
        (b"a,b\n1,2\0\0\0", None, "line 2.*NUL"),
        (b"\x89PNG\r\n\x1a\n\0\0", None, "not a text file"),
        ("µ\n".encode() + b"\xb5", None, "line 2.*0xB5"),
        (b"\xb5g", "utf-8", "line 1.*0xB5"),
        (b"a", "ansi-ish", "not a text encoding"),
    ],
)
def test_refusals(raw, encoding, message):
    with pytest.raises(ValueError, match=message):
        decode_text(raw, "f", encoding)
