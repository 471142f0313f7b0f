"""Names of earlier releases, which still import. A package that has any loads this module first."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

# Each old name of a module is the same object as its new one.
MODULES = {
    **{f"delivery.{name}": f"delivery.incoming.{name}" for name in ("boxes", "collection", "opening")},
    **{f"delivery.{name}": f"delivery.outgoing.{name}" for name in ("outbox", "recipients", "submission")},
    **{f"delivery.{name}": f"delivery.ordinary.{name}" for name in ("relay", "smarthost")},
    **{f"delivery.{name}": f"delivery.state.{name}" for name in ("keyring", "reports")},
    **{f"delivery.names.{name}": f"delivery.state.{name}" for name in ("notes", "table")},
    **{
        f"delivery.wire.{name}": f"delivery.transport.{name}"
        for name in ("client", "dialer", "dropbox", "intake", "retries", "scratch", "stream", "tasks")
    },
    "delivery.contacts.book": "delivery.book",
    "delivery.contacts.headers": "delivery.addressing.sent",
    "delivery.dispatch": "delivery.outgoing.queue",
    "delivery.entries": "delivery.state.submitted",
    "delivery.receipt": "delivery.incoming.reception",
    "delivery.wire.problems": "delivery.wire.errors",
    "postoffice.ballot": "postoffice.writeonce",
    "postoffice.hosting.holdings": "postoffice.hosting.objects",
    "storage.tenancy": "storage.leases",
}
# By a module's present name: what it once held, as "new name" or "other.module.new name".
NAMES = {
    "delivery.outgoing.queue": {"Dispatcher": "Queue", "Docket": "QueueRecord"},
    "delivery.state.reports": {"Note": "ReturnNote"},
    "delivery.state.submitted": {"Entry": "Submitted"},
    "delivery.wire.envelope": {"Parcel": "delivery.transport.sealing.Payload"}
    | {name: f"delivery.transport.sealing.{name}" for name in ("Sender", "seal")},
    "delivery.wire.errors": {"Problem": "ErrorReply"},
    "delivery.wire.names": {"Entry": "NameState"},
    "hashpost.commands.account": {"Described": "AccountSummary"},
    "hashpost.commands.status": {"Status": "DeviceStatus", "Outgoing": "Waiting"},
    "hashpost.transfer.mbox": {"Entry": "Message"},
    "imapproxy.wire.mailboxes": {"Status": "StatusQuery"},
    "postoffice.hosting.objects": {"Holdings": "HostedObjects"},
    "storage.leases": {"Tenancy": "OpenAccount"},
}


class _Loader(SourceFileLoader):
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name in MODULES:
            return ModuleSpec(name, _Loader(name, ""))
        if spec := PathFinder.find_spec(name, path) if name in NAMES else None:
            spec.loader = _Loader(name, str(spec.origin))
        return spec

    def exec_module(self, module: ModuleType) -> None:
        if self.name in MODULES:
            sys.modules[self.name] = importlib.import_module(MODULES[self.name])
        else:
            vars(module)["__getattr__"] = self._renamed
            super().exec_module(module)

    def _renamed(self, old: str) -> object:
        if old not in NAMES[self.name]:
            raise AttributeError(f"module {self.name!r} has no attribute {old!r}")
        module, _, new = NAMES[self.name][old].rpartition(".")
        return getattr(importlib.import_module(module or self.name), new)


sys.meta_path.insert(0, _Loader)
