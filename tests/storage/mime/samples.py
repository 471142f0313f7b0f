"""Messages written for these tests, each with something that a scanner can get wrong."""


def crlf(text):
    return (text.encode() if isinstance(text, str) else text).replace(b"\n", b"\r\n")


PLAIN = crlf("""\
Date: Tue, 14 Jul 2026 23:30:00 -0700
From: "Okafor, Ada" <ada@example.org>
To: Bo Lind <bo@example.net>, cy@example.net (Cy)
Cc: crew: di@example.net, "e f"@example.net;
Subject: Harbour
 timetable
Message-ID: <one@example.org>

The ferry leaves at nine.
""")

NESTED = crlf("""\
Date: Wed, 15 Jul 2026 08:00:00 +0000
From: =?utf-8?q?Bo_Lindstr=C3=B6m?= <bo@example.net>
To: ada@example.org
Subject: Re: Harbour timetable
Message-ID: <two@example.net>
References: <one@example.org>
MIME-Version: 1.0
Content-Type: multipart/mixed; boundary="outer"

preamble
--outer
Content-Type: multipart/alternative; boundary="outer-most"

--outer-most
Content-Type: text/plain; charset=iso-8859-1
Content-Transfer-Encoding: quoted-printable

> The ferry leaves at nine.
Sm=F6rg=E5s=
bord aboard.
--outer-most
Content-Type: text/html; charset=utf-8

<p>Smörgåsbord <b>aboard</b>.</p>
--outer-most--
--outer
Content-Type: application/octet-stream; name="tide.bin"
Content-Transfer-Encoding: base64
Content-Disposition: attachment; filename*0="tide "; filename*1="table.bin"
Content-ID: <tide@example.net>
Content-Language: en, sv

AAFsaWdodGhvdXNl/w==
--outer
Content-Type: message/rfc822

From: port@example.com
Subject: Notice

Berth four is closed.
--outer--
epilogue
""")

DIGEST = crlf("""\
Date: 16 Jul 26 10:00 EDT
From: list@example.com
Subject: [sail] Fwd: Harbour timetable (fwd)
Content-Type: multipart/digest; boundary=d

--d

Subject: first

knots
--d
Content-Type: text/plain; charset=koi8-r
Content-Transfer-Encoding: base64

7cHRyyDOwSDTy8HMxQ==
--d--
""")

ODD = [
    crlf(text)
    for text in [
        "Subject: no body and no blank line\n",
        "\nno header\n",
        "Subject: Ελληνικά σε 8 bit\nFrom: Žofie <z@example.org>\nDate: yesterday\n\nΟδυσσέας\n",
        'From: <>\nTo: undisclosed-recipients:;\nCc: just words\nSubject: say "hi" \\ bye\n\nx\n',
        "From: a@b@c\nTo: <@relay.example:x@example.org>, y@[192.0.2.1]\nReply-To: <broken\n\nx\n",
        "Subject: first\nSubject: second\nTo: a@example.org\nTo: b@example.org\n\nx\n",
        "Content-Type: multipart/mixed; boundary=absent\n\nnever a delimiter\n",
        "Content-Type: multipart/mixed\n\n--x\n\nno boundary parameter\n--x--\n",
        "Content-Type: multipart/mixed; boundary=b\n\n--b\n\nnever closed\n",
        "Content-Type: multipart/mixed; boundary=b\n\n--b\nContent-Type: text/x-a\n\n--b\n\n\n--b--\n",
        "Content-Type: message/rfc822\n\nContent-Type: message/rfc822\n\nSubject: core\n\ndeep\n",
        "Content-Type: text/plain; charset=x-unheard-of (comment); format=flowed\n\nplain all the same\n",
        "Content-Transfer-Encoding: base64\n\nnot MIME, so not base64\n",
        "Content-Type: text/html\n\n<head><style>p {}</style></head><body>Fish &amp; chips</body>\n",
        "Subject: Re: Harbour\nIn-Reply-To: <two@example.net>\nMessage-ID: <three@example.org>\n\nx\n",
        "Subject: Re: lost\nReferences: <gone@example.org>\nDate: 1 Jan 2026 00:00:00 +0100\n\nx\n",
        "Subject: Re: lost too\nReferences: <gone@example.org>\nDate: 1 Jan 2026 00:00:00 +0200\n\nx\n",
    ]
]

ALL = [PLAIN, NESTED, DIGEST, *ODD]

# Fragments that random edits are made of.
FRAGMENTS = [
    *(bytes([byte]) for byte in b'\0\r\n\t "\\()<>[]@,;:.=*%/\x1b\x80\xff'),
    *(b"\r\n", b"\r\n\r\n", b"\n--", b"--outer", b"--b\r\n", b"--b--", b"=?", b"?=", b"?b?", b"?q?", b"*0*="),
    *(
        b"\nFrom: ",
        b"\nSubject: ",
        b"\nDate: ",
        b"\nReferences: ",
        b"Re: ",
        b"[fwd: ",
        b"<!--",
        b"<style",
        b"&#",
    ),
    *(b"\nContent-Type: ", b"multipart/digest; boundary=b", b"message/rfc822", b"text/html", b"; charset="),
    *(b"\nContent-Transfer-Encoding: ", b"base64", b"quoted-printable", b"\nContent-Disposition: "),
    *(b"utf-7", b"utf-16", b"utf-32", b"iso-2022-jp", b"iso-2022-kr", b"gb2312", b"hz", b"cp037", b"+2AA-"),
]
