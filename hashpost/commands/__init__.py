"""One module for each family of commands. `hashpost.cli` lists them."""
