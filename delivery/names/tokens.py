"""An organisation's invitation token, as text that can be pasted."""

import base64

from delivery.names.spelling import Name
from delivery.wire.names import Order
from storage.errors import Invalid


def spelled(token: bytes) -> str:
    return base64.b32encode(token).decode().rstrip("=").lower()


def read(text: str, name: Name) -> tuple[bytes, Order, bytes]:
    """The token, what it says, and its signer. Line breaks from a mail client do no harm."""
    letters = "".join(text.split())
    try:
        token = base64.b32decode(letters + "=" * (-len(letters) % 8), casefold=True)
        order, signer = Order.opened(token)
    except (ValueError, Invalid):
        raise Invalid("the token is mistyped, cut short or altered") from None
    if order.action != "admit" or order.hash != name.hash:
        raise Invalid(f"the token was not issued for {name}")
    return token, order, signer
