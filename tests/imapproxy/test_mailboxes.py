from tests.imapproxy.client import mail, utf8


def test_special_folders(connect):
    listed = connect().ok('LIST (SPECIAL-USE) "" %')
    assert [response.split()[2:] for response in listed] == [
        [f"\\{name})", '"/"', name] for name in ("Archive", "Drafts", "Junk", "Sent", "Trash")
    ]


def test_create_with_a_use(imap, box):
    imap.ok(f"CREATE {box}/old (USE (\\archive))", "MAILBOXID")
    assert imap.ok(f"LIST {box}/ %") == [f'LIST (\\HasNoChildren \\Archive) "/" {box}/old']
    imap.no(f"CREATE {box}/all (USE (\\All))", "USEATTR")
    imap.no(f"CREATE {box}", "ALREADYEXISTS")
    imap.no("CREATE inbox", "ALREADYEXISTS")
    imap.no(f"CREATE {box}//x", "CANNOT")


def test_a_name_in_utf7_and_in_utf8(connect, box):
    old, new = connect(f"CREATE {box}/Entw&APw-rfe&-Co"), connect("ENABLE UTF8=ACCEPT")
    assert new.ok(f"LIST {box}/ *") == [utf8(f'LIST (\\HasNoChildren) "/" "{box}/Entwürfe&Co"')]
    new.ok(utf8(f'RENAME "{box}/Entwürfe&Co" "{box}/台北"'))
    assert old.ok(f"LIST {box}/ *") == [f'LIST (\\HasNoChildren) "/" "{box}/&U,BTFw-"']
    old.no(f"CREATE {box}/a&b", "CANNOT")
    assert old.ok(f"LIST {box}/ a&b*") == []


def test_parents_that_are_no_mailboxes(imap, box):
    imap.ok(f"CREATE {box}/a/b")
    assert imap.ok(f"LIST {box}/ %") == [f'LIST (\\Noselect \\HasChildren) "/" {box}/a']
    assert imap.ok(f"LIST () {box}/ %") == [f'LIST (\\NonExistent \\HasChildren) "/" {box}/a']
    imap.no(f"DELETE {box}/a", "HASCHILDREN")
    imap.no(f"STATUS {box}/a (MESSAGES)", "NONEXISTENT")
    assert imap.ok('LIST "" ""') == ['LIST (\\Noselect) "/" ""']


def test_subscriptions(imap, box):
    imap.ok(f"CREATE {box}/a")
    imap.ok(f"SUBSCRIBE {box}/a")
    assert imap.ok(f'LSUB "" {box}*') == [f'LSUB () "/" {box}/a']
    assert imap.ok(f'LSUB "" {box}%') == [f'LSUB (\\Noselect) "/" {box}']
    assert imap.ok(f'LIST (SUBSCRIBED RECURSIVEMATCH) "" {box}%') == [
        f'LIST (\\HasChildren) "/" {box} ("CHILDINFO" ("SUBSCRIBED"))'
    ]
    imap.ok(f"DELETE {box}/a")
    assert "\\NonExistent" in imap.ok(f'LIST (SUBSCRIBED) "" {box}*')[0]
    imap.ok(f"UNSUBSCRIBE {box}/a")
    assert imap.ok(f'LSUB "" {box}*') == []


def test_status_alone_and_in_a_list(connect, box):
    client, size = connect(), 3 * len(mail("a"))
    client.append(box, mail("a"), flags="\\Seen \\Deleted")
    client.append(box, mail("b"), mail("c"))
    items = "MESSAGES RECENT UIDNEXT UNSEEN DELETED SIZE APPENDLIMIT"
    status = (
        f"STATUS {box} (MESSAGES 3 RECENT 3 UIDNEXT 4 UNSEEN 2 DELETED 1 SIZE {size} APPENDLIMIT 134217728)"
    )
    assert client.ok(f"STATUS {box} ({items})") == [status]
    assert client.ok(f'LIST "" {box} RETURN (STATUS ({items}))')[1:] == [status]


def test_a_rename_keeps_ids_and_a_new_mailbox_of_the_old_name_does_not(imap, box):
    (before,) = imap.ok(f"STATUS {box} (UIDVALIDITY MAILBOXID)")
    imap.ok(f"RENAME {box} {box}2")
    assert imap.ok(f"STATUS {box}2 (UIDVALIDITY MAILBOXID)") == [before.replace(box, f"{box}2")]
    imap.ok(f"CREATE {box}")
    assert imap.number(box, "UIDVALIDITY") > imap.number(f"{box}2", "UIDVALIDITY")
    imap.no(f"RENAME {box} {box}2", "ALREADYEXISTS")
    imap.no(f"RENAME {box} {box}/below", "CANNOT")


def test_deleting_a_mailbox_ends_other_sessions_on_it(connect, imap, box):
    assert connect(f"SELECT {box}").ok(f"DELETE {box}") == ["OK [CLOSED] The selected mailbox is deleted"]
    imap.send("t NOOP")
    assert imap.read() == "* BYE The selected mailbox no longer exists"
    connect().no("DELETE INBOX", "CANNOT")


def test_select_in_rev1_and_rev2(three, connect, box):
    old, new = connect().ok(f"EXAMINE {box}"), connect("ENABLE IMAP4rev2").ok(f"SELECT {box}")
    assert {
        "3 EXISTS",
        "0 RECENT",
        "OK [UNSEEN 1] First unseen",
        "OK [PERMANENTFLAGS ()] Flags that last",
    } <= {*old}
    assert {"3 EXISTS", f'LIST (\\HasNoChildren) "/" {box}', "OK [UIDNEXT 4] Next UID"} <= {*new}
    assert not any("RECENT" in response or "UNSEEN" in response for response in new)


def test_a_failed_select_leaves_nothing_selected(imap):
    imap.no("SELECT nowhere", "NONEXISTENT")
    imap.bad("CHECK")


def test_a_new_name_has_no_level_that_a_file_system_reads_otherwise(imap, box):
    for name in ("..", ".", "../out", "../", f"{box}/..", f"{box}/./a"):
        imap.no(f"CREATE {name}", "CANNOT")
        imap.no(f"RENAME {box} {name}", "CANNOT")
        imap.no(f"RENAME INBOX {name}", "CANNOT")
    imap.ok(f"CREATE {box}/.../..a/b.")


def test_a_select_that_is_refused_for_its_name_closes_the_mailbox(three, imap):
    assert imap.no("SELECT not&utf7", "CANNOT") == ["OK [CLOSED] The previous mailbox is closed"]
    imap.bad("STORE 1 +FLAGS (\\Deleted)")
