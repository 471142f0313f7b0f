from tests import shortcuts

shortcuts.install()  # Here, because tests/conftest.py imports the product.
