"""The servers of the large providers, so that their users need no URLs."""

import re

import msgspec

_MICROSOFT = "https://login.microsoftonline.com/common/oauth2/v2.0"


class Preset(msgspec.Struct, frozen=True):
    name: str
    domains: str  # A pattern.
    imap: str
    smtp: str
    advice: str  # For somebody whose login is refused.
    token_url: str = ""
    auth_url: str = ""
    device_url: str = ""
    scope: str = ""
    takes_passwords: bool = True


_OUTLOOK = Preset(
    "Outlook",
    r"(outlook|hotmail|live)\.(com|be|de|fr|it|jp|com\.au)|(outlook|hotmail)\.(es|com\.br)"
    r"|(hotmail|live)\.(ca|nl|se|co\.uk)|msn\.com",
    "imaps://outlook.office365.com",
    "smtp://smtp-mail.outlook.com",
    "Microsoft takes no passwords, so give --oauth-client-id",
    token_url=f"{_MICROSOFT}/token",
    auth_url=f"{_MICROSOFT}/authorize",
    device_url=f"{_MICROSOFT}/devicecode",
    scope="offline_access https://outlook.office.com/IMAP.AccessAsUser.All https://outlook.office.com/SMTP.Send",
    takes_passwords=False,
)

PRESETS = (
    Preset(
        "Gmail",
        r"gmail\.com|googlemail\.com",
        "imaps://imap.gmail.com",
        "smtps://smtp.gmail.com",
        "Gmail takes an app password, or OAuth with --oauth-client-id, and not the account's own password",
        token_url="https://oauth2.googleapis.com/token",
        # Google gives no access to mail by device code, and no refresh token unless it is asked so.
        auth_url="https://accounts.google.com/o/oauth2/v2/auth?access_type=offline&prompt=consent",
        scope="https://mail.google.com/",
    ),
    _OUTLOOK,
    Preset(
        "Fastmail",
        r"fastmail\.(com|fm|net|org|co\.uk|com\.au|ca|de|es|fr|in|jp|mx|nl|se|to|uk|us)",
        "imaps://imap.fastmail.com",
        "smtps://smtp.fastmail.com",
        "Fastmail takes an app password, and not the account's own",
    ),
    Preset(
        "iCloud",
        r"icloud\.com|me\.com|mac\.com",
        "imaps://imap.mail.me.com",
        "smtp://smtp.mail.me.com",
        "iCloud takes an app-specific password, and not the account's own",
    ),
    Preset(
        "Yahoo",
        r"yahoo\.(com|ca|de|es|fr|in|it|se|co\.(uk|in|nz)|com\.(ar|au|br|mx|sg))|(ymail|rocketmail)\.com",
        "imaps://imap.mail.yahoo.com",
        "smtps://smtp.mail.yahoo.com",
        "Yahoo takes an app password, and not the account's own",
    ),
)


def for_address(address: str) -> Preset | None:
    domain = address.rpartition("@")[2].lower()
    return next((preset for preset in PRESETS if re.fullmatch(preset.domains, domain)), None)


def for_host(host: str) -> Preset | None:
    """By its IMAP server, which also serves its customers' own domains."""
    return next((preset for preset in PRESETS if preset.imap == f"imaps://{host.lower()}"), None)
