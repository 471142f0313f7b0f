"""Faults for `tests.proxy` that make SeaweedFS answer as other S3 services are reported to."""

import re
from urllib.parse import parse_qs, quote, urlsplit

from tests.proxy import Reply


def refusal(status, code):
    return Reply(status, {}, f"<Error><Code>{code}</Code><Message>Not here.</Message></Error>".encode())


def query(request):
    return parse_qs(urlsplit(request.target).query, keep_blank_values=True)


def google():
    """No batch deletion, 404 for the deletion of an absent object, and no checksum but MD5."""
    present = set()

    def answer(request, forward):
        if "delete" in query(request):
            return refusal(400, "InvalidArgument")
        if any("checksum" in name for name in request.headers):
            return refusal(403, "SignatureDoesNotMatch")
        if request.method == "PUT":
            present.add(request.target)
        if request.method == "DELETE":
            if request.target not in present:
                return refusal(404, "NoSuchKey")
            present.discard(request.target)
        return forward(request)

    return answer


def dated():
    """Only the first kind of listing, with no NextMarker; no batch deletion; a bare 416; Object Lock."""

    def answer(request, forward):
        if {"list-type", "encoding-type"} & query(request).keys():
            return refusal(501, "NotImplemented")
        if "delete" in query(request):
            return Reply(405, {}, b"")
        if request.method == "PUT" and "content-md5" not in request.headers:
            return refusal(400, "InvalidRequest")
        reply = forward(request)
        if reply.status == 416:
            return Reply(416, {}, b"")
        if "prefix" in query(request):
            return edited(reply, rb"<NextMarker>.*?</NextMarker>", b"")
        return reply

    return answer


def careless():
    """Takes a listing of the second kind for one of the first, and encodes names without saying so."""

    def answer(request, forward):
        reply = forward(request)
        if "prefix" not in query(request):
            return reply
        if "encoding-type" in query(request):
            reply = edited(reply, rb"<EncodingType>.*?</EncodingType>", b"")
            reply = edited(reply, rb"(?<=<Key>)[^<]*", lambda name: quote(name[0], safe="").encode())
        return edited(reply, rb"<NextContinuationToken>.*?</NextContinuationToken>", b"")

    return answer


def edited(reply, pattern, replacement):
    return Reply(reply.status, {}, re.sub(pattern, replacement, reply.body))


SERVICES = {service.__name__: service for service in (google, dated, careless)}
