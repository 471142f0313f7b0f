"""`hashpost post-office init`."""

import os
import pwd
import re
import shlex
import sys
from pathlib import Path
from urllib.parse import urlsplit

import click
import msgspec

from hashpost import console
from hashpost.daemon.officestore import user_name
from hashpost.daemon.service import office_unit
from hashpost.settings import Settings, default_file, load_data_dir, writer
from hashpost.settings.office import listeners
from postoffice.settings import OfficeSettings
from storage import files
from storage.errors import Invalid

UNIT = "hashpost-office.service"
_USER, _DATA_DIR = "hashpost", Path("/var/lib/hashpost")
# For a thousand people with two or three devices each.
_CONNECTIONS = 8000

_path = click.Path(path_type=Path)


@click.command()
@click.argument("domain")
@click.option("--certificate", type=_path, help="PEM, with its chain. [fullchain.pem beside the settings]")
@click.option(
    "--key", type=_path, help="Its key, if that is in another file. [privkey.pem beside the settings]"
)
@click.option("--behind-proxy", is_flag=True, help="Speak plain HTTP on loopback, to a proxy that does TLS.")
@click.option("--listen", metavar="ADDRESS", help="[0.0.0.0:443, or behind a proxy 127.0.0.1:8440]")
@click.option("--url", help="Where clients reach it. [https://DOMAIN]")
@click.option("--data-dir", type=_path, help=f"[the one in force, or for root {_DATA_DIR}]")
@click.option("--user", help=f"The system user that it runs as. [you, or for root {_USER}]")
@click.option("--unit", type=_path, help=f"Where to write the unit. [{UNIT} beside the settings]")
@click.option(
    "--force", is_flag=True, help="Replace the unit, and those post_office settings that are given."
)
@console.options()
def init(
    domain: str,
    certificate: Path | None,
    key: Path | None,
    behind_proxy: bool,
    listen: str | None,
    url: str | None,
    data_dir: Path | None,
    user: str | None,
    unit: Path | None,
    force: bool,
) -> None:
    """Write an office's settings, into the file that --config names, and a systemd system unit."""
    config, is_root = (console.config_file() or default_file()).absolute(), os.geteuid() == 0
    unit, present = (unit or config.with_name(UNIT)).absolute(), writer.written(config)
    if not force and ("post_office" in present or unit.exists()):
        what = f"{config} has post_office settings" if "post_office" in present else f"{unit} exists"
        raise Invalid(f"{what} already; use --force to write the unit and change only what is given")
    user = user or (_USER if is_root else pwd.getpwuid(os.geteuid()).pw_name)
    if not re.fullmatch(r"[A-Za-z_][\w.-]{0,31}", user, re.ASCII):
        raise Invalid("--user takes the name of a system user, such as hashpost")
    if data_dir is None and present & {"data_dir", "post_office"}:
        data_dir = load_data_dir(config)
    data_dir = (data_dir or (_DATA_DIR if is_root else Settings().data_dir)).absolute()
    given = {
        "domain": domain,
        "listen": listen,
        "url": url,
        "certificate": certificate and str(certificate.absolute()),
        "key": key and str(key.absolute()),
        "behind_proxy": behind_proxy,
    }
    before = writer.section(config, "post_office") or _usual(config, behind_proxy, certificate is not None)
    chosen = before | {name: value for name, value in given.items() if value}
    own = _checked({name: chosen[name] for name in given if name in chosen})
    assert own.domain
    command = [sys.executable, "-P", "-m", "hashpost", "--config", str(config), "post-office", "serve"]
    store = chosen.get("store")
    file = store.get("path") if isinstance(store, dict) else None
    writable = [
        data_dir,
        *([(config.parent / Path(file).expanduser()).parent] if isinstance(file, str) else []),
    ]
    _make_folder(config.parent)
    writer.write(
        config, {"data_dir": str(data_dir), "post_office": {"domain": ""} | chosen | {"domain": own.domain}}
    )
    files.replace(unit, os.fsencode(office_unit(own.domain, user, command, writable)))
    unit.chmod(0o644)
    needs, steps = _needs(own) + _out_of_reach(user), _steps(own, config, unit, data_dir, user)
    console.report(
        {
            "domain": own.domain,
            "settings": config,
            "unit": unit,
            "data_dir": data_dir,
            "user": user,
            "needs": needs,
            "steps": steps,
        },
        "\n".join(
            [
                f"Wrote {config}",
                f"Wrote {unit}",
                "",
                *needs,
                "Then, as root:",
                *(f"  {step}" for step in steps),
            ]
        ),
    )


def _usual(config: Path, behind_proxy: bool, has_certificate: bool) -> dict[str, object]:
    pair = {
        "certificate": str(config.with_name("fullchain.pem")),
        "key": str(config.with_name("privkey.pem")),
    }
    return {
        "listen": "127.0.0.1:8440" if behind_proxy else "0.0.0.0:443",
        **({} if behind_proxy or has_certificate else pair),
        "registration": "token",
        "limits": {"connections": _CONNECTIONS},
    }


def _checked(values: dict[str, object]) -> OfficeSettings:
    try:
        own = msgspec.convert(values, OfficeSettings, strict=False, dec_hook=lambda kind, value: kind(value))
    except msgspec.ValidationError as error:
        raise Invalid(str(error)) from None
    if not own.domain:
        raise Invalid("a domain has letters, digits, hyphens and dots, as in example.org")
    listeners(own)
    return own


def _make_folder(folder: Path) -> None:
    """The office's user must get through it, and this program's files are otherwise their owner's alone."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        folder.chmod(0o755)


def _needs(own: OfficeSettings) -> list[str]:
    host = urlsplit(own.url).hostname if own.url else own.domain
    needs = [f"Point {host} at this machine in DNS."]
    if own.certificate:
        needs.append(
            f"Put a certificate for it in {own.certificate}, and its key in {own.key or 'the same file'}."
        )
    if own.behind_proxy:
        needs.append(f"Have your proxy pass its requests to {own.listen}.")
    if host != own.domain:
        needs.append(
            f'Have https://{own.domain}/.well-known/hashpost serve {{"version": 1, "url": "{own.url}"}}.'
        )
    return needs


def _out_of_reach(user: str) -> list[str]:
    """An installation in somebody's home, as pipx and uv make, is closed to a system user."""
    for file in (Path(sys.executable), Path(sys.executable).resolve(), Path(__file__)):
        for folder in file.parents:
            found = folder.stat()
            if user not in ("root", user_name(found.st_uid)) and not found.st_mode & 0o011:
                return [
                    f"Install Hashpost and its Python where {user} can run them, which is not under {folder},"
                    " and run this again from there with --force."
                ]
    return []


def _steps(own: OfficeSettings, config: Path, unit: Path, data_dir: Path, user: str) -> list[str]:
    installed = Path("/etc/systemd/system", UNIT)
    readable = [config, *(config.parent / file for file in (own.certificate, own.key) if file)]
    steps: list[list[object]] = [
        ["install", "-d", "-m", "700", "-o", user, data_dir],
        ["chown", user, *readable],
        *([] if unit == installed else [["install", "-m", "644", unit, installed]]),
        ["systemctl", "enable", "--now", UNIT],
        [
            "runuser",
            "-u",
            user,
            "--",
            sys.executable,
            "-P",
            "-m",
            "hashpost",
            "--config",
            config,
            "post-office",
            "check",
        ],
    ]
    try:
        pwd.getpwnam(user)
    except KeyError:
        steps.insert(0, ["useradd", "--system", "--home-dir", data_dir, "--shell", "/usr/sbin/nologin", user])
    return [shlex.join(map(str, step)) for step in steps]
