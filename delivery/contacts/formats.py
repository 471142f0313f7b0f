"""The address book as other programs read it."""

from collections.abc import Iterable
from typing import Literal

import msgspec

_FOLD = 75  # RFC 6350, 3.2


class Card(msgspec.Struct, frozen=True):
    name: str
    address: str  # What to type: name@contact.hashpost.alt
    hash_address: str
    registered_name: str | None
    paired: bool
    check: str | None
    mail_address: str | None = None  # If they were invited by mail, the ordinary address that is theirs.
    seal: Literal["post-quantum", "classical"] = "classical"  # Of the mail that is sent to them.
    revoked: bool = False  # Their key is, and they get no mail until a successor is confirmed.
    unconfirmed: bool = False  # They have yet to confirm this account's new key, whose phrase is `check`.

    @property
    def fingerprint(self) -> str:
        return self.hash_address.partition("@")[0]

    @property
    def known_as(self) -> str:
        return self.mail_address or self.registered_name or self.hash_address

    @property
    def addresses(self) -> list[str]:
        return [*filter(None, (self.address, self.mail_address, self.registered_name, self.hash_address))]


def vcards(cards: Iterable[Card]) -> str:
    """Names and addresses have no comma, semicolon or backslash, so none needs escaping.

    A client puts FN in To:, so that stays empty. It completes an address from the nickname too.
    """
    lines = []
    for card in cards:
        lines += [
            "BEGIN:VCARD",
            "VERSION:4.0",
            f"UID:hashpost-{card.fingerprint}",
            "FN:",
            f"NICKNAME:{card.name}",
            *(f"EMAIL;PREF={rank}:{each}" for rank, each in enumerate(card.addresses, 1)),
            "END:VCARD",
        ]
    return "".join(_folded(line) + "\r\n" for line in lines)


def _folded(line: str) -> str:
    rest = (line[start : start + _FOLD - 1] for start in range(_FOLD, len(line), _FOLD - 1))
    return "\r\n ".join([line[:_FOLD], *rest])


def matching(cards: Iterable[Card], text: str) -> list[Card]:
    """Those whose name holds `text`, or that have an address which starts with it."""
    text = text.strip().lower()
    return [
        card
        for card in cards
        if text in card.name or any(each.lower().startswith(text) for each in card.addresses)
    ]


def mutt_answer(cards: list[Card]) -> str:
    """One line for the status bar, then address, name and remark between tabs.

    mutt puts the name in To:, so it is blank. Were it empty, mutt would take the remark for it.
    """
    rows = (f"{card.address}\t \t{card.known_as}" for card in cards)
    return "\n".join([f"Hashpost contacts found: {len(cards)}", *rows])
