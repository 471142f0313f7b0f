"""What providers, filters and gateways do to a message. Each takes its bytes and gives others."""

import email
import email.policy
from email.message import EmailMessage

FOOTER = "\n-- \nSent with FreeMail. This message is confidential – really.\n"


def _parsed(message):
    return email.message_from_bytes(message, policy=email.policy.SMTP)


def _recoded(**how):
    def recode(message):
        parsed = _parsed(message)
        for part in parsed.iter_parts():
            part.set_content(part.get_content() + FOOTER, **how)
        return parsed.as_bytes()

    return recode


def _utf16(message):
    parsed = _parsed(message)
    for part in parsed.iter_parts():
        part.set_content(part.get_content().encode("utf-16"), "text", "plain", params={"charset": "utf-16"})
    return parsed.as_bytes()


def _tagged(message):
    subject = b"Subject: =?utf-8?q?=5BEXTERNAL=5D_Sealed_mail?=\r\n =?utf-8?q?_for_Hashpost?="
    return b"X-Spam-Flag: YES\r\n" + message.replace(b"Subject: Sealed mail for Hashpost", subject)


def _wrapped(message):
    """As SpamAssassin's report does."""
    inner, outer = _parsed(message), EmailMessage(email.policy.SMTP)
    outer["From"], outer["Subject"] = inner["From"], f"*****SPAM***** {inner['Subject']}"
    outer.set_content("Spam detection software has identified this as possible spam.")
    outer.add_attachment(inner)
    return outer.as_bytes()


def _flattened(message):
    header, _, body = message.partition(b"\r\n\r\n")
    return header.replace(b"multipart/mixed", b"text/plain") + b"\r\n\r\n" + body


ALL = {
    "a footer at the end": lambda message: message + FOOTER.encode().replace(b"\n", b"\r\n"),
    "base64": _recoded(cte="base64"),
    "quoted-printable": _recoded(cte="quoted-printable"),
    "UTF-16": _utf16,
    "a tagged subject": _tagged,
    "wrapped": _wrapped,
    "flattened": _flattened,
    "bare line feeds": lambda message: message.replace(b"\r\n", b"\n"),
}


def bounce(message, status="5.1.1", action="failed", words="550 5.1.1 no such user"):
    """RFC 3464, with the header of the message."""
    return (
        "Return-Path: <>\r\nFrom: Mail Delivery System <MAILER-DAEMON@one.test>\r\nSubject: Returned mail\r\n"
        'Content-Type: multipart/report; report-type=delivery-status; boundary="b"\r\n\r\n'
        "--b\r\n\r\nSorry.\r\n--b\r\nContent-Type: message/delivery-status\r\n\r\n"
        f"Reporting-MTA: dns; one.test\r\n\r\nAction: {action}\r\nStatus: {status}\r\n"
        f"Diagnostic-Code: smtp;\r\n {words}\r\n\r\n--b\r\nContent-Type: text/rfc822-headers\r\n\r\n"
    ).encode() + (message.partition(b"\r\n\r\n")[0] + b"\r\n\r\n--b--\r\n")


def plain_bounce(message):
    """As qmail writes one."""
    start = b"From: MAILER-DAEMON@one.test\r\nSubject: failure notice\r\n\r\n"
    return start + b"Remote host said: 552 5.2.2 over quota\r\n\r\n--- Below is a copy.\r\n\r\n" + message
