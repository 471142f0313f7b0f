"""`hashpost invite` and `hashpost accept`."""

import re

import click
import msgspec

from hashpost import console
from hashpost.commands.names import open_book
from hashpost.control.operation import Call, operation
from storage.errors import Invalid, LoginFailed, Unavailable

_via = click.option(
    "--via",
    metavar="DOMAIN",
    help="The post office to meet at.  [default: the code's, else key_server or home]",
)
_by_mail = click.option(
    "--by-mail",
    metavar="THEIR-ADDRESS",
    help="Meet through your two ordinary mailboxes, and from then on seal all mail to that address.",
)
_from = click.option(
    "--from", "own", metavar="ADDRESS", help="With --by-mail: your address, if you have several providers."
)
_wait = click.option("--wait", is_flag=True, help="Stay until the other person has taken their step.")


class Posted(msgspec.Struct):
    name: str
    address: str
    server: str
    code: str | None = None
    in_daemon: bool = False
    by_mail: bool = False  # Then `address` and `server` are their ordinary address.
    own: str | None = None  # And this is the inviter's.


class Addresses(msgspec.Struct):
    theirs: str
    own: str | None


def _server(call: Call, typed: str | None, via: str | None) -> str:
    from delivery.wire.addresses import checked_domain

    settings = call.node.settings.delivery()
    text = via or typed or settings.key_server
    if not text:
        raise Invalid("an invitation needs a post office to meet at; set `home`, or use --by-mail")
    # Whoever is careless with a code's hyphens will be so with those in its domain.
    known = [domain for domain in (settings.home, settings.key_server, *settings.peers) if domain]
    alike = [domain for domain in known if domain.replace("-", "") == re.sub(r"[\s-]", "", text.lower())]
    return alike[0] if alike and text.lower() not in known else checked_domain("-".join(text.split()))


@operation
async def post_offer(
    call: Call, account: str, password: str, name: str, phrase: str | None, via: str | None
) -> Posted:
    from delivery.invitations import codes
    from delivery.names import spelling

    name, text = spelling.pet_name(name), codes.random_code() if phrase is None else phrase
    code = codes.read(text) if phrase is None else codes.read_phrase(text)
    book, server = await open_book(call, account, password), _server(call, code.server, via)
    await book.invitations.invite(name, code, server, shared=phrase is not None)
    whole = f"{text.partition('@')[0].strip()}@{server}"
    return Posted(name, f"{name}@{spelling.CONTACTS}", server, whole, call.in_daemon)


@operation
async def post_answer(
    call: Call, account: str, password: str, name: str, text: str, via: str | None
) -> Posted:
    from delivery.invitations import codes
    from delivery.names import spelling

    name, code = spelling.pet_name(name), codes.read(text)
    book, server = await open_book(call, account, password), _server(call, code.server, via)
    await book.invitations.accept(name, code, server)
    return Posted(name, f"{name}@{spelling.CONTACTS}", server, None, call.in_daemon)


@operation
async def post_by_mail(
    call: Call, account: str, password: str, name: str, text: str | None, mail: Addresses, inviting: bool
) -> Posted:
    """`text` is a code, or a phrase if `inviting`."""
    from delivery.addressing.kinds import is_hashpost
    from delivery.invitations import bymail, codes
    from delivery.invitations.pending import ByMail
    from delivery.names import spelling
    from delivery.state.mailboxes import checked_address

    name, theirs, own = (
        spelling.pet_name(name),
        checked_address(mail.theirs),
        mail.own and checked_address(mail.own),
    )
    secret = codes.random_code() if text is None else text
    code = codes.read_phrase(secret) if inviting and text is not None else codes.read(secret)
    if code.server is not None:
        raise Invalid("that code is for meeting at a post office; leave out --by-mail")
    courier = call.node.delivery.courier(await call.open(account, password))
    providers, invitations = courier.providers, courier.book.invitations
    await providers.catch_up()
    first = next(iter(providers.listed()), None) or providers.named(None)  # Which says that there is none.
    if courier.relay.owns(theirs) or is_hashpost(theirs.lower()):
        raise Invalid("--by-mail takes the other person's address, at their mail provider")
    if own and not providers.having(own):
        raise Invalid(f"{own} is none of this account's addresses; see `hashpost provider list {account}`")
    if text is not None:
        await providers.fetching.look()
    wanted, began = ByMail(theirs, own or (first.address if inviting else "")), call.node.reactor.seconds()
    if not await invitations.by_mail(name, code, wanted, may_open=inviting, may_join=text is not None):
        call.note(f"No invitation has come from {theirs} yet. It is answered when it does.")
    try:
        await courier.carriers.mail_letters()
    except (Unavailable, LoginFailed) as error:
        call.note(f"The invitation's mail has not left yet, and is tried again: {error}")
    if refusal := courier.account.peek(lambda reader: bymail.refusal(reader, theirs, began)):
        await invitations.cancel(name)
        raise Invalid(f"mail to {theirs} is refused: {refusal}")
    return Posted(
        name, theirs, theirs, secret.strip() if inviting else None, call.in_daemon, True, wanted.own or None
    )


def _addresses(by_mail: str | None, own: str | None, via: str | None) -> Addresses | None:
    if by_mail is None and own is not None:
        raise click.UsageError("--from goes with --by-mail.", click.get_current_context())
    if by_mail is not None and via is not None:
        raise click.UsageError(
            "--by-mail needs no post office; leave out --via.", click.get_current_context()
        )
    return None if by_mail is None else Addresses(by_mail, own)


@operation
async def await_contact(call: Call, account: str, password: str, name: str) -> str:
    """Returns the check phrase."""
    return await (await open_book(call, account, password)).invitations.completion(name)


def _lifetime(posted: Posted) -> str:
    return "7 days" if posted.by_mail else "24 hours"


def _go_on(account: str, password: str, posted: Posted, wait: bool) -> None:
    if wait:
        console.note(f"Waiting for {posted.name}. Ctrl-C loses nothing.")
        check = await_contact.run(account, password, posted.name)
        console.note(f"{posted.address} is ready. Compare this check phrase with theirs: {check}")
    elif not posted.in_daemon and not console.wants_json():
        console.note(
            f"No daemon is running. Within {_lifetime(posted)}, start one and log in, "
            f"or run: hashpost sync {account}"
        )


@click.command()
@click.argument("account")
@click.argument("petname")
@click.option("--phrase", help="Words that you both chose, in place of a random code; - asks for them.")
@_by_mail
@_from
@_via
@_wait
@console.options(password=True)
def invite(
    account: str,
    petname: str,
    phrase: str | None,
    by_mail: str | None,
    own: str | None,
    via: str | None,
    wait: bool,
) -> None:
    """Make a code with which somebody becomes your contact PETNAME.

    With --phrase, both of you may run this command, in either order or at once.
    """
    mail, password = _addresses(by_mail, own, via), console.password(account)
    phrase = console.secret("Phrase") if phrase == "-" else phrase
    if mail:
        posted = post_by_mail.run(account, password, petname, phrase, mail, True)
    else:
        posted = post_offer.run(account, password, petname, phrase, via)
    way, option = (", and not by mail", f" --by-mail {posted.own}") if mail else ("", "")
    console.report(
        posted,
        f"Give {posted.name} this, by a way that nobody else can read{way}:\n\n    {posted.code}\n\n"
        f"It works once, within {_lifetime(posted)}, with: hashpost accept ACCOUNT PETNAME CODE{option}\n"
        f"A note in INBOX will tell you when {posted.address} is ready.",
    )
    _go_on(account, password, posted, wait)


@click.command()
@click.argument("account")
@click.argument("petname")
@click.argument("code", nargs=-1, required=True, metavar="CODE")
@_by_mail
@_from
@_via
@_wait
@console.options(password=True)
def accept(
    account: str,
    petname: str,
    code: tuple[str, ...],
    by_mail: str | None,
    own: str | None,
    via: str | None,
    wait: bool,
) -> None:
    """Use a code or phrase to make its giver your contact PETNAME.

    Case and spacing do not matter. A CODE of - asks for it.
    """
    mail, password = _addresses(by_mail, own, via), console.password(account)
    text = console.secret("Code") if code == ("-",) else " ".join(code)
    if mail:
        posted = post_by_mail.run(account, password, petname, text, mail, False)
    else:
        posted = post_answer.run(account, password, petname, text, via)
    console.report(posted, f"Accepted. A note in INBOX will tell you when {posted.address} is ready.")
    _go_on(account, password, posted, wait)
