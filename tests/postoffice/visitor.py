"""A user of an office, with no daemon. Everything blocks."""

import hashlib
import time

import msgspec

from delivery.wire import requests
from delivery.wire.envelope import new_id
from delivery.wire.records import KeyRecord
from hashpost.commands.postoffice.visit import Visit
from storage.keys import Keys

encode = msgspec.msgpack.encode


class Visitor:
    """Each request takes the office, or the process of it, to ask."""

    def __init__(self):
        self.keys = Keys.generate()
        self.record = KeyRecord.of(self.keys)
        self.box = self.record.box

    def address(self, office):
        return f"{self.record.fingerprint}@{office.domain}"

    def post(self, office, path, body, signed=True, headers=None):
        return Visit(office.domain, office.url, None).post(path, body, signed and self.keys.identity, headers)

    def publish(self, office, token=None):
        self.post(office, requests.PUBLISH, encode(requests.Publish(self.record.signed, token)), False)
        return self

    def drop(self, office, data=b"sealed", envelope_id=None):
        headers = {requests.BOX_HEADER: self.box, requests.ID_HEADER: envelope_id or new_id()}
        self.post(office, requests.DROP, data, False, headers)

    def list(self, office, **fields):
        return requests.decode(
            self.post(office, requests.LIST, encode(requests.List(**fields))), requests.Listing
        )

    def mail(self, office):
        return [
            self.post(office, requests.FETCH, encode(requests.Fetch(name)))
            for name in self.list(office).names
        ]

    def delete(self, office, names):
        self.post(office, requests.DELETE, encode(requests.Delete(names)))

    def forward(self, office, domain, box, data=b"sealed"):
        slip = requests.Slip(domain, box, new_id(), hashlib.sha256(data).digest(), 2**40, b"")
        headers = {requests.SLIP_HEADER: requests.to_header(slip.signed(self.keys.identity))}
        return msgspec.msgpack.decode(self.post(office, requests.FORWARD, data, False, headers))

    def signature(self, office, body):
        made = requests.Signature(
            office.domain, requests.LIST, hashlib.sha256(body).digest(), int(time.time()), new_id()
        )
        return {requests.SIGNATURE_HEADER: requests.to_header(made.signed(self.keys.identity))}
