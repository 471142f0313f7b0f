"""Definitions that have systemd or launchd run the daemon."""

import plistlib
from collections.abc import Mapping, Sequence
from pathlib import Path

LABEL = "hashpost"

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
LockPersonality=yes
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM

[Install]
WantedBy=default.target
"""


def systemd_unit(command: Sequence[str], environment: Mapping[str, str]) -> str:
    program, *arguments = command
    # Variables are expanded in arguments only (systemd.service(5), "Command lines").
    words = [program, *(argument.replace("$", "$$") for argument in arguments)]
    return _UNIT.format(
        command=" ".join(map(_quoted, words)),
        environment="".join(
            f"Environment={_quoted(f'{name}={value}')}\n" for name, value in environment.items()
        ),
    )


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
