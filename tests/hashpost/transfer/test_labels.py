"""Takeout's labels, in the user's language."""

import pytest

from hashpost.transfer.labels import Labels
from hashpost.transfer.marks import Marks
from hashpost.transfer.tree import Tree
from tests.hashpost.transfer.samples import lay_out, mbox_of, message


@pytest.mark.parametrize(
    ("labels", "folders", "flags"),
    [
        ("Posteingang,Ungelesen,Wichtig", ["INBOX"], {"$Important"}),
        (
            "Archiviert,Geöffnet,Markiert,Kategorie Neuigkeiten",
            ["Archive"],
            {"\\Seen", "\\Flagged", "Kategorie_Neuigkeiten"},
        ),
        ("Archivés,Envoyé", ["Sent"], {"\\Seen"}),
        ("Boîte de réception,Non lus,Travail", ["INBOX", "Travail"], set()),
        ("Recibidos,No leídos,Destacados", ["INBOX"], {"\\Flagged"}),
        ("Safata d’entrada,Oberts", ["INBOX"], {"\\Seen"}),
        ("Odesláno,Nepřečtené", ["Sent"], set()),
        ("Входящие,Непрочитанные", ["INBOX"], set()),
        ("受信トレイ,未読,重要", ["INBOX"], {"$Important"}),
        ("已归档,草稿", ["Drafts"], {"\\Seen", "\\Draft"}),
        ("Trash,Opened,Work", ["Trash"], {"\\Seen"}),
        ("Papierkorb,Gesendet,Geöffnet", ["Trash"], {"\\Seen"}),
        ("Spam,Unread,Work", ["Junk"], set()),
        ("Inbox,Opened,Wichtig,Gesendet", ["INBOX", "Wichtig", "Gesendet"], {"\\Seen"}),
    ],
)
def test_labels(labels, folders, flags):
    assert Labels().read(labels.split(",")) == (folders, flags)


def test_labels_that_are_partly_encoded_or_in_no_known_charset():
    header = "X-Gmail-Labels: Büro,=?UTF-8?Q?Ge=C3=B6ffnet?=,=?ütf?Q?Work?=\n\n"
    assert Marks(header.encode()).labels() == (["Büro", "Work"], {"\\Seen"})


def test_the_language_of_a_file_decides_a_label_that_stands_alone():
    english, german = Labels(), Labels()
    english.read(["Inbox"])
    german.read(["Posteingang"])
    assert (english.read(["Papierkorb"])[0], german.read(["Papierkorb"])[0]) == (["Papierkorb"], ["Trash"])


@pytest.mark.parametrize(("labels", "warnings"), [("Kikasha,Haijasomwa,Spam", 1), ("Inbox,Kikasha", 0)])
def test_an_unknown_language_is_warned_of(tmp_path, labels, warnings):
    tree = Tree(lay_out(tmp_path, {"all.mbox": mbox_of(message(1, f"X-Gmail-Labels: {labels}"))}))
    assert len(list(tree.read())) == 1
    assert len(tree.warnings) == warnings
