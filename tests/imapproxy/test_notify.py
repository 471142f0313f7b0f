from tests.imapproxy.client import mail


def test_the_selected_mailbox_is_pushed_with_no_command(connect, imap, box):
    imap.ok("NOTIFY SET (SELECTED (MessageNew (RFC822.SIZE) MessageExpunge FlagChange))")
    other = connect()
    other.append(box, "four")
    assert [imap.read() for _ in range(3)] == ["* 1 EXISTS", "* 1 RECENT", "* 1 FETCH (UID 1 RFC822.SIZE 4)"]
    other.ok(f"SELECT {box}")
    other.ok("STORE 1 +FLAGS (\\Deleted)")
    assert imap.read() == "* 1 FETCH (UID 1 FLAGS (\\Deleted \\Recent))"
    other.ok("EXPUNGE")
    assert imap.read() == "* 1 EXPUNGE"


def test_other_mailboxes(connect, box):
    client, other = connect(), connect()
    events = "MessageNew MessageExpunge MailboxName SubscriptionChange"
    (status,) = client.ok(f"NOTIFY SET STATUS (SUBTREE {box} ({events}))")
    assert status.startswith(f"STATUS {box} (MESSAGES 0 UIDNEXT 1 UIDVALIDITY ")
    other.append("Junk", mail("elsewhere"))
    other.append(box, mail("here"))
    assert client.read() == f"* STATUS {box} (MESSAGES 1 UIDNEXT 2)"
    other.ok(f"CREATE {box}/a")
    assert [client.read(), client.read()] == [
        f'* LIST (\\HasChildren) "/" {box}',
        f'* LIST (\\HasNoChildren) "/" {box}/a',
    ]
    other.ok(f"RENAME {box}/a {box}/b")
    assert client.read() == f'* LIST (\\HasNoChildren) "/" {box}/b ("OLDNAME" ({box}/a))'
    other.ok(f"SUBSCRIBE {box}/b")
    assert client.read() == f'* LIST (\\HasNoChildren \\Subscribed) "/" {box}/b'
    client.ok("NOTIFY NONE")
    other.append(box, mail("unheard"))
    assert client.ok("NOOP") == []


def test_another_mailbox_takes_one_event_by_itself(connect, box):
    client, other = connect(), connect()
    other.append(box, mail("one"))
    for event, items in {
        "MessageNew": ["MESSAGES", "UIDNEXT", "UIDVALIDITY"],
        "FlagChange": ["UIDVALIDITY", "UNSEEN", "HIGHESTMODSEQ"],
        "MessageExpunge": ["MESSAGES"],
    }.items():
        (status,) = client.ok(f"NOTIFY SET STATUS (MAILBOXES {box} ({event}))")
        assert status.partition("(")[2].split()[::2] == items
    other.append(box, mail("two"))
    assert client.ok("NOOP") == []
    other.ok(f"SELECT {box}")
    other.ok("MOVE 1 Trash")
    assert client.read().startswith(f"* STATUS {box} (MESSAGES 1 UIDNEXT 3")


def test_refusals(imap):
    imap.no("NOTIFY SET (PERSONAL (AnnotationChange))", "BADEVENT")
    imap.bad("NOTIFY SET (SELECTED (MessageNew))")
    imap.bad("NOTIFY SET (SELECTED (FlagChange))")
