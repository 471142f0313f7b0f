from tests.delivery.names.world import world

__all__ = ["world"]
