"""WebDAV's and CardDAV's answers, as a pure function of a request and the contacts."""

import hashlib
from collections.abc import Iterator
from urllib.parse import unquote, urlsplit
from xml.etree.ElementTree import Element, ParseError, fromstring, tostring

import msgspec

from delivery.contacts.formats import Card, vcards

DAV, CARD = "{DAV:}", "{urn:ietf:params:xml:ns:carddav}"
BOOK = "/contacts/"

_CTAG = "{http://calendarserver.org/ns/}getctag"  # Clients ask for it to learn whether anything changed.
_DATA, _MULTIGET, _QUERY = CARD + "address-data", CARD + "addressbook-multiget", CARD + "addressbook-query"
_VCARD = "text/vcard; charset=utf-8"
_METHODS = ("OPTIONS", "GET", "HEAD", "PROPFIND", "REPORT")
_WRITING = ("PUT", "POST", "DELETE", "PROPPATCH", "MKCOL", "COPY", "MOVE")
_COLLATIONS = ("i;unicode-casemap", "i;ascii-casemap")
_MOST_ASKED = 100  # Properties, or parts of a filter.

Properties = dict[str, str | list[Element]]


class Answer(msgspec.Struct):
    status: int
    body: bytes = b""
    headers: dict[str, str] = {}


class Refusal(Exception):
    def __init__(self, status: int, text: str, **headers: str) -> None:
        kind = {"content-type": "text/plain; charset=utf-8"}
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        self.answer = Answer(status, f"{text}\n".encode(), kind | named)


def answer(method: str, target: str, depth: str | None, body: bytes, name: str, cards: list[Card]) -> Answer:
    """`name` is the account's. Raises `Refusal`."""
    allow = ", ".join(_METHODS)
    if method in _WRITING:
        raise Refusal(403, "This address book is read-only; change it with `hashpost contact`.")
    if method not in _METHODS:
        raise Refusal(405, "There is no such method.", allow=allow)
    resources = _resources(name, cards)
    path = next((one for one in (_path(target), _path(target) + "/") if one in resources), None)
    if path is None:
        raise Refusal(404, f"There is no such contact. The address book is at {BOOK}")
    if method == "OPTIONS":
        return Answer(200, headers={"dav": "1, 3, addressbook", "allow": allow})
    if method in ("GET", "HEAD"):
        if path.endswith("/"):
            return Answer(200, vcards(cards).encode(), {"content-type": _VCARD})
        text, etag = (str(resources[path][key]) for key in (_DATA, DAV + "getetag"))
        return Answer(200, text.encode(), {"content-type": _VCARD, "etag": etag})
    request = _parsed(body) if body.strip() else Element(DAV + "propfind")
    below = {one: found for one, found in resources.items() if one.startswith(path)}
    responses = _propfind(request, path, depth, below) if method == "PROPFIND" else _report(request, below)
    return _xml(207, _element(DAV + "multistatus", list(responses)))


def _path(target: str) -> str:
    try:
        return unquote(urlsplit(target.strip()).path)
    except ValueError:
        return ""


def _element(tag: str, content: str | list[Element] = "", **attributes: str) -> Element:
    element = Element(tag, attributes)
    if isinstance(content, str):
        element.text = content
    else:
        element.extend(content)
    return element


def _xml(status: int, root: Element) -> Answer:
    # A parser turns a bare CRLF into LF, which is not a vCard's line end.
    text = tostring(root, "utf-8", xml_declaration=True).replace(b"\r", b"&#13;")
    return Answer(status, text, {"content-type": "application/xml; charset=utf-8"})


def _parsed(body: bytes) -> Element:
    try:
        # A parser that is told to stop at a DOCTYPE still expands its entities. The NULs are UTF-16's.
        if b"<!DOCTYPE" in body.replace(b"\0", b""):
            raise ParseError
        root = fromstring(body)
    except (ParseError, LookupError, ValueError):
        raise Refusal(400, "The request is not well-formed XML, or has a DOCTYPE.") from None
    if sum(element.tag != DAV + "href" for element in root.iter()) > _MOST_ASKED:
        raise Refusal(413, f"A request names at most {_MOST_ASKED} properties and conditions.")
    return root


def _etag(text: str) -> str:
    return f'"{hashlib.blake2b(text.encode(), digest_size=12).hexdigest()}"'


def _resources(name: str, cards: list[Card]) -> dict[str, Properties]:
    root = [_element(DAV + "href", "/")]
    common: Properties = {
        DAV + "current-user-principal": root,
        DAV + "current-user-privilege-set": [_element(DAV + "privilege", [Element(DAV + "read")])],
    }
    reports = [_element(DAV + "report", [Element(report)]) for report in (_MULTIGET, _QUERY)]
    version = Element(CARD + "address-data-type", {"content-type": "text/vcard", "version": "4.0"})
    resources = {
        "/": common
        | {
            DAV + "resourcetype": [Element(DAV + "collection"), Element(DAV + "principal")],
            DAV + "displayname": name,
            DAV + "principal-URL": root,
            CARD + "addressbook-home-set": root,
        },
        BOOK: common
        | {
            DAV + "resourcetype": [Element(DAV + "collection"), Element(CARD + "addressbook")],
            DAV + "displayname": f"Hashpost contacts of {name}",
            DAV + "supported-report-set": [_element(DAV + "supported-report", [one]) for one in reports],
            CARD + "supported-address-data": [version],
            CARD + "supported-collation-set": [
                _element(CARD + "supported-collation", c) for c in _COLLATIONS
            ],
            _CTAG: _etag(vcards(cards)),
        },
    }
    for card in cards:
        text = vcards([card])
        resources[f"{BOOK}{card.fingerprint}.vcf"] = common | {
            DAV + "resourcetype": [],
            DAV + "getetag": _etag(text),
            DAV + "getcontenttype": _VCARD,
            DAV + "getcontentlength": str(len(text.encode())),
            _DATA: text,
        }
    return resources


def _status(text: str) -> Element:
    return _element(DAV + "status", f"HTTP/1.1 {text}")


def _response(href: str, properties: Properties, request: Element) -> Element:
    """RFC 4918, 9.1"""
    asked, only_names = request.find(DAV + "prop"), request.find(DAV + "propname") is not None
    names = [name for name in properties if name != _DATA] if asked is None else [one.tag for one in asked]
    found = [_element(name, "" if only_names else properties[name]) for name in names if name in properties]
    missing = [Element(name) for name in names if name not in properties]
    groups = [(found, "200 OK")] * bool(found or not missing) + [(missing, "404 Not Found")] * bool(missing)
    parts = [
        _element(DAV + "propstat", [_element(DAV + "prop", some), _status(text)]) for some, text in groups
    ]
    return _element(DAV + "response", [_element(DAV + "href", href), *parts])


def _bare(href: str, status: str) -> Element:
    return _element(DAV + "response", [_element(DAV + "href", href), _status(status)])


def _propfind(
    request: Element, path: str, depth: str | None, below: dict[str, Properties]
) -> Iterator[Element]:
    if request.tag != DAV + "propfind" or (depth or "infinity").lower() not in ("0", "1", "infinity"):
        raise Refusal(400, "PROPFIND takes a propfind element, and a Depth of 0, 1 or infinity.")
    for href, properties in below.items():
        level = 0 if href == path else href[len(path) :].rstrip("/").count("/") + 1
        if depth not in ("0", "1") or level <= int(depth):
            yield _response(href, properties, request)


def _report(request: Element, below: dict[str, Properties]) -> Iterator[Element]:
    cards = {href: properties for href, properties in below.items() if _DATA in properties}
    if request.tag == _MULTIGET:
        for href in dict.fromkeys(one.text or "" for one in request.iterfind(DAV + "href")):
            known = cards.get(_path(href))
            yield _response(href, known, request) if known else _bare(href, "404 Not Found")
    elif request.tag == _QUERY:
        conditions = request.find(CARD + "filter")
        found = [href for href in cards if conditions is None or _passes(str(cards[href][_DATA]), conditions)]
        limit = request.findtext(f"{CARD}limit/{CARD}nresults", "").strip()
        most = int(limit) if limit.isdecimal() and len(limit) < 10 else len(found)
        yield from (_response(href, cards[href], request) for href in found[:most])
        if len(found) > most:
            yield _bare(BOOK, "507 Insufficient Storage")  # RFC 6352, 8.6.2
    else:
        raise Refusal(403, "The reports are addressbook-multiget and addressbook-query.")


def _joined(condition: Element, results: list[bool]) -> bool:
    return not results or (all if condition.get("test") == "allof" else any)(results)


def _passes(vcard: str, conditions: Element) -> bool:
    """RFC 6352, 10.5"""
    lines = []
    for line in vcard.replace("\r\n ", "").splitlines():
        head, _, value = line.partition(":")
        name, *parameters = head.split(";")
        lines.append((name, value, dict(one.split("=", 1) for one in parameters)))

    def holds(condition: Element) -> bool:
        named = [line for line in lines if line[0] == condition.get("name", "").upper()]
        if condition.find(CARD + "is-not-defined") is not None:
            return not named
        return any(_joined(condition, [_meets(part, *line[1:]) for part in condition]) for line in named)

    return _joined(conditions, [holds(condition) for condition in conditions])


def _meets(condition: Element, value: str, parameters: dict[str, str]) -> bool:
    if condition.tag == CARD + "param-filter":
        parameter = parameters.get(condition.get("name", "").upper())
        if condition.find(CARD + "is-not-defined") is not None:
            return parameter is None
        return parameter is not None and all(_meets(part, parameter, {}) for part in condition)
    text, wanted = value.casefold(), (condition.text or "").casefold()
    results = {
        "equals": text == wanted,
        "contains": wanted in text,
        "starts-with": text.startswith(wanted),
        "ends-with": text.endswith(wanted),
    }
    how = condition.get("match-type", "contains")
    if how not in results or condition.get("collation", _COLLATIONS[0]) not in _COLLATIONS:
        raise Refusal(403, "There is no such match type or collation.")
    return results[how] != (condition.get("negate-condition") == "yes")
