"""config.example.yaml names every setting, explains it, and shows its true default."""

import re

import msgspec
import pytest
import yaml
from msgspec import inspect

from hashpost.settings import Settings, load
from tests.daemon import ROOT

EXAMPLE = ROOT / "config.example.yaml"
TEXT = EXAMPLE.read_text()
BLOCKS = [re.sub(r"(?m)^# ", "", block) for block in re.findall(r"(?m)^# \w+:\n(?:#   .*\n)+", TEXT)]


def structs_in(kind):
    choices = kind.types if isinstance(kind, inspect.UnionType) else [kind]
    return [choice for choice in choices if isinstance(choice, inspect.StructType)]


def defined(struct, path=()):
    for field in struct.fields:
        here = (*path, field.name)
        inner = structs_in(field.type)
        if not inner or here == ("post_office", "store"):  # It refers to the kinds shown for `store`.
            yield here
        else:
            for each in inner:
                yield from defined(each, (*here, each.tag) if each.tag else here)


def shown(section, path=()):
    for name, value in section.items():
        here = (*path, name)
        if here == ("store",):
            yield from ((*here, value["kind"], key) for key in value if key != "kind")
        elif isinstance(value, dict) and value and here != ("post_office", "store"):
            yield from shown(value, here)
        else:
            yield here


def test_it_shows_the_defaults():
    assert load(EXAMPLE) == Settings()


def test_it_shows_every_setting_and_no_other():
    names = {name for text in [TEXT, *BLOCKS] for name in shown(yaml.safe_load(text))}
    assert names == set(defined(inspect.type_info(Settings)))


def test_each_value_has_an_explanation():
    lines = [line for text in [TEXT, *BLOCKS] for line in text.splitlines()]
    assert [line for line in lines if re.fullmatch(r" *(?!kind)\w+: [^#]+", line)] == []


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: "-".join(block.split()[:3]))
def test_the_alternatives_load_and_show_their_defaults(block, tmp_path, monkeypatch):
    monkeypatch.setenv("HASHPOST_S3_SECRET", "secret")
    (tmp_path / "garage.secret").write_text("secret\n")
    (tmp_path / "config.yaml").write_text(block)
    section = getattr(load(tmp_path / "config.yaml"), block.partition(":")[0])
    for field in msgspec.structs.fields(section):
        assert field.required or getattr(section, field.name) == field.default, field.name
