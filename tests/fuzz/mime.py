"""Fuzz the MIME scanner, the decoders and the text that search is given."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["storage.mime", "storage.search"]):
    from tests.storage.mime import properties, samples


def main():
    with tempfile.TemporaryDirectory() as folder:
        seeds, words = Path(folder, "seeds"), Path(folder, "words")
        seeds.mkdir()
        for number, message in enumerate(samples.ALL):
            (seeds / str(number)).write_bytes(message)
        escaped = ("".join(f"\\x{byte:02x}" for byte in fragment) for fragment in samples.FRAGMENTS)
        words.write_text("".join(f'"{word}"\n' for word in escaped))
        atheris.Setup(
            [sys.argv[0], f"-dict={words}", "-timeout=30", *sys.argv[1:], str(seeds)], properties.check
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
