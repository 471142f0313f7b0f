"""Definitions that have systemd or launchd run the daemon or a post office."""

import plistlib
from collections.abc import Mapping, Sequence
from pathlib import Path

LABEL = "hashpost"

_RESTRICTIONS = """\
LockPersonality=yes
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM
"""

# Only the hardening that works in every user's session. The mount-based kinds need user namespaces, which
# some distributions refuse, and would hide the files that `import` and `export` are asked to use.
_UNIT = """\
[Unit]
Description=Hashpost encrypted mail daemon

[Service]
Type=notify
ExecStart={command}
ExecReload=/bin/kill -HUP $MAINPID
{environment}EnvironmentFile=-%E/hashpost/environment
Restart=on-failure
RestartSec=5
TimeoutStopSec=15
UMask=0077
LimitCORE=0
MemorySwapMax=0
NoNewPrivileges=yes
{restrictions}
[Install]
WantedBy=default.target
"""


# It writes only to its data directory, and of root's powers has only that to listen on a low port.
_OFFICE_UNIT = """\
[Unit]
Description=Hashpost post office for {domain}
Wants=network-online.target
After=network-online.target

[Service]
Type=notify
User={user}
ExecStart={command}
ExecReload=/bin/kill -HUP $MAINPID
EnvironmentFile=-/etc/hashpost/environment
Restart=on-failure
RestartSec=5
TimeoutStopSec=15
UMask=0077
LimitCORE=0
LimitNOFILE=524288
AmbientCapabilities=CAP_NET_BIND_SERVICE
CapabilityBoundingSet=CAP_NET_BIND_SERVICE
NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=read-only
ReadWritePaths={writable}
PrivateDevices=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
{restrictions}
[Install]
WantedBy=multi-user.target
"""


def systemd_unit(command: Sequence[str], environment: Mapping[str, str]) -> str:
    return _UNIT.format(
        restrictions=_RESTRICTIONS,
        command=_command_line(command),
        environment="".join(
            f"Environment={_quoted(f'{name}={value}')}\n" for name, value in environment.items()
        ),
    )


def office_unit(domain: str, user: str, command: Sequence[str], writable: Sequence[Path]) -> str:
    folders = " ".join(_quoted(str(folder)) for folder in writable)
    return _OFFICE_UNIT.format(
        restrictions=_RESTRICTIONS, domain=domain, user=user, command=_command_line(command), writable=folders
    )


def _command_line(command: Sequence[str]) -> str:
    program, *arguments = command
    # Variables are expanded in arguments only (systemd.service(5), "Command lines").
    return " ".join(map(_quoted, [program, *(argument.replace("$", "$$") for argument in arguments)]))


def _quoted(word: str) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "%": "%%", "\n": "\\n", "\r": "\\r"})
    return f'"{word.translate(escapes)}"'


def launchd_agent(command: Sequence[str], environment: Mapping[str, str], log: Path) -> str:
    agent = {
        "Label": LABEL,
        "ProgramArguments": list(command),
        "EnvironmentVariables": dict(environment),
        "RunAtLoad": True,
        "KeepAlive": {"SuccessfulExit": False},
        "ExitTimeOut": 15,
        "Umask": 0o077,
        "HardResourceLimits": {"Core": 0},
        "StandardErrorPath": str(log),
    }
    return plistlib.dumps(agent).decode()
