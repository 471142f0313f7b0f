from tests.delivery.world import world_fixture  # noqa: F401
