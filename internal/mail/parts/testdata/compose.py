"""Composes messages with names in many encodings, and prints each as JSON with the
names that Python's email package reads from it."""

import base64
import email
import email.policy
import json
import random
import unicodedata
import urllib.parse
from email.header import Header
from email.message import EmailMessage
from email.mime.application import MIMEApplication

STEMS = {
    "us-ascii": ["Invoice.PDF", "two words", "semi;colon", "100% (final)", "it's", "a=b"],
    "utf-8": ["Gro\u0308ße", "счёт 請求 😀", "فاتورة"],
    "iso-8859-1": ["Größe", "façade"],
    "iso-8859-2": ["Łódź"],
    "iso-8859-7": ["τιμολόγιο"],
    "iso-8859-15": ["10 €"],
    "windows-1251": ["Счёт"],
    "windows-1252": ["„Preis“"],
    "koi8-r": ["Счёт"],
    "shift_jis": ["請求書 表"],
    "euc-jp": ["請求書"],
    "iso-2022-jp": ["請求書"],
    "gb2312": ["发票"],
    "gb18030": ["发票"],
    "big5": ["發票"],
    "euc-kr": ["청구서"],
    "utf-7": ["Größe"],
    "utf-16be": ["Größe"],
}
FIELDS = ["Content-Disposition: attachment;\n filename", "Content-Type: application/octet-stream;\n name"]


def escaped(data):
    return urllib.parse.quote(data, safe="")


def spellings(name, charset):
    """Yields what follows a parameter's name. {0} stands for that name again."""
    data = name.encode(charset)
    yield f"*={charset}'en'{escaped(data)}"
    cut = random.randrange(1, len(name))
    if charset not in ("utf-7", "iso-2022-jp"):
        first, second = name[:cut].encode(charset), name[cut:].encode(charset)
        yield f"*0*={charset}''{escaped(first)};\n {{0}}*1*={escaped(second)}"
    yield f'="=?{charset}?B?{base64.b64encode(data).decode()}?="'
    yield f'="=?{charset}?q?{escaped(data).replace("%", "=").replace("_", "=5F")}?="'
    if charset in ("us-ascii", "utf-8"):
        yield f'="{name}"'
        yield f'*0="{name[:cut]}";\n {{0}}*1="{name[cut:]}"'


def parts(name, charset):
    for field in FIELDS:
        for spelling in spellings(name, charset):
            yield (field + spelling.format(field.split()[-1]) + "\n\nx\n").encode()
    modern = EmailMessage()
    modern.set_content(b"x", "application", "octet-stream", filename=name)
    yield modern.as_bytes()
    for value in [("utf-8", "", name), Header(name, "utf-8").encode(maxlinelen=0)]:
        old = MIMEApplication(b"x")
        old.add_header("Content-Disposition", "attachment", filename=value)
        yield old.as_bytes()


def wrapped(part):
    if random.random() < 0.3:
        part = b"Content-Type: message/rfc822\n\nSubject: forwarded\n" + part
    return b"Content-Type: multipart/mixed; boundary=b\n\n--b\n\nhello\n--b\n" + part + b"\n--b--\n"


random.seed(1)
for charset, stems in STEMS.items():
    for stem in stems:
        for name in [stem + ".exe", stem * 8 + ".Docx"]:
            for part in parts(name, charset):
                text = wrapped(part)
                read = email.message_from_bytes(text, policy=email.policy.default)
                names = [unicodedata.normalize("NFC", p.get_filename()) for p in read.walk() if p.get_filename()]
                print(json.dumps({"Text": base64.b64encode(text).decode(), "Names": names}))
