"""Listing and revoking registration tokens."""

import re
from typing import Literal

import msgspec

from postoffice.operating.bulk import each
from postoffice.rates import SHORT_ID
from postoffice.roll import HOSTED_PREFIX
from postoffice.tokens import KINDS, Tokens, hashed
from storage.backends.base import Store
from storage.errors import Invalid, NotFound


class TokenSummary(msgspec.Struct, frozen=True):
    id: str  # The beginning of its hash, which admits nobody.
    state: Literal["open", "used", "revoked"]
    uses: int
    used: int
    made: int | None
    note: str
    users: list[str]  # The ids of those whom it has admitted.


def listed(store: Store) -> list[TokenSummary]:
    found = each(store, lambda token: _summary(Tokens(store), token), Tokens(store).names())
    return sorted(filter(None, found), key=lambda one: (one.made or 0, one.id))


def revoke(store: Store, text: str) -> TokenSummary:
    """`text` is the token or its id. Those whom it has admitted stay."""
    tokens, text = Tokens(store), text.strip().lower()
    is_id = re.fullmatch("[0-9a-f]{6,40}", text)
    found = [name for name in tokens.names() if name == hashed(text) or (is_id and name.startswith(text))]
    if len(found) > 1:
        raise Invalid(f"{len(found)} tokens' ids start so; give more of it")
    for token in found:
        tokens.revoke(token)
        if summary := _summary(tokens, token):
            return summary
    raise NotFound("there is no such token; `hashpost post-office token list` gives their ids")


def _summary(tokens: Tokens, token: str) -> TokenSummary | None:
    if (issued := tokens.get(token)) is None:
        return None
    keys, hosted = ([holder.decode() for holder in tokens.holders(token, kind).values()] for kind in KINDS)
    used = max(len(keys), len(hosted))
    return TokenSummary(
        token[:SHORT_ID],
        "revoked" if not issued.uses else "used" if used >= issued.uses else "open",
        issued.uses or issued.revoked_uses,
        used,
        issued.made or None,
        issued.note,
        [*keys, *(HOSTED_PREFIX + account for account in hosted)],
    )
