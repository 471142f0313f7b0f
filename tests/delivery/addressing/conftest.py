from tests.delivery.test_relay import smarthost

__all__ = ["smarthost"]
