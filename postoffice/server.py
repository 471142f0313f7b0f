"""A whole post office, put together from its parts."""

from collections.abc import Mapping
from pathlib import Path

from delivery.transport.client import OfficeClient
from postoffice.boxes import Boxes
from postoffice.expiry import keep_expiring
from postoffice.forwarding import Forwarding
from postoffice.hosting.routes import Hosting
from postoffice.keys import Keys
from postoffice.keyserver import KeyServer
from postoffice.office import Office
from postoffice.rendezvous import Rendezvous
from postoffice.settings import OfficeSettings
from storage import files
from storage.backends.base import Store
from storage.backends.settings import open_store
from storage.reactor import Reactor


def open_office_store(settings: OfficeSettings, data_dir: Path) -> Store:
    """Kept apart from the store of a daemon that has the same data directory."""
    files.make_directory(data_dir / "postoffice")
    return open_store(settings.store, data_dir / "postoffice")


class PostOffice(Office):
    """`web` is the factory to listen with, and `intake` serves LMTP."""

    def __init__(
        self,
        reactor: Reactor,
        settings: OfficeSettings,
        data_dir: Path,
        peers: Mapping[str, str],
        ca_file: Path | None = None,
    ) -> None:
        client = OfficeClient(reactor, peers, ca_file, public_only=True)
        store = open_office_store(settings, data_dir)
        super().__init__(reactor, store, settings, data_dir / "postoffice", client)
        self.intake = Boxes(self).intake
        self.forwarding = Forwarding(self, self.intake)
        self.parts = [part(self) for part in (Keys, Hosting, KeyServer, Rendezvous)]
        if settings.expire_after:
            self.tasks.start(keep_expiring(self, settings.expire_after))

    async def stop(self) -> None:
        await super().stop()
        self.store.close()
