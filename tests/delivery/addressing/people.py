"""What a person does in a mail client, on the daemons of `tests.delivery.world`."""

import email
import email.utils
import itertools
import smtplib

import msgspec

from delivery.names import spelling
from storage.threads import in_thread
from tests.delivery.world import until

_numbers = itertools.count()


class Filed(msgspec.Struct):
    folder: str
    keywords: set[str]
    raw: bytes

    def __getitem__(self, name):
        return email.message_from_bytes(self.raw)[name]

    def addresses(self, *names):
        message = email.message_from_bytes(self.raw)
        values = [value for name in names for value in message.get_all(name, [])]
        return [address for _, address in email.utils.getaddresses(values) if address]

    @property
    def reply(self):
        return self.addresses("Reply-To") or self.addresses("From")


def composed(header, body="A secret.\n"):
    """A message with a new Message-ID, and that id."""
    message_id = f"<{next(_numbers)}@test>"
    return f"{header}\nMessage-ID: {message_id}\n\n{body}".replace("\n", "\r\n").encode(), message_id


async def write(user, to, header, body="A secret.\n"):
    message, message_id = composed(header, body)
    await user.send(to, message)
    return message_id


async def by_lmtp(user, header):
    message, message_id = composed(header)

    def deliver():
        with smtplib.LMTP("127.0.0.1", user.site.lmtp_port, "localhost", timeout=60) as client:
            client.sendmail("x@example.org", [f"{user.name}@localhost"], message)

    await in_thread(deliver)
    return message_id


def filed(user, folders=("INBOX", "Junk")):
    def read(reader):
        return [
            Filed(
                box.name, {flag for flag in row.flags.split() if flag[0] == "$"}, reader.content(row.message)
            )
            for box in reader.mailboxes().values()
            if box.name in folders
            for row in reader.rows(box.id)
        ]

    return user.account.peek(read)


async def gets(user, message_id, folders=("INBOX", "Junk")):
    def find():
        return [one for one in filed(user, folders) if f"\nMessage-ID: {message_id}".encode() in one.raw]

    (found,) = await until(find, message_id)
    return found


async def register(user, name, token=None):
    await user.courier.book.names.register(spelling.person(name), token, lambda *progress: None)


async def keys(user, addresses):
    """Whom mail to these addresses would reach, if `user` sent it."""
    return {(await user.courier.recipient(address)).address.fingerprint for address in addresses}


def keys_of(*users):
    return {user.public.fingerprint for user in users}
