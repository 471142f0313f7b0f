import base64
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from delivery.sieve import matching
from delivery.sieve.checking import MAX_SCRIPT, checked
from delivery.sieve.interpreter import run
from delivery.sieve.message import MAX_BODY, Message
from delivery.sieve.syntax import SieveError
from delivery.sieve.vocabulary import EXTENSIONS
from storage.errors import Invalid, TooLarge
from storage.mime.summary import summarise
from tests.delivery.sieve.peers import SCRIPT, USES, SieveTest, message, outcome

REQUIRE = "require [" + ", ".join(f'"{name}"' for name in EXTENSIONS) + "];\n"
LETTER = (
    (
        "Return-Path: <bounces+7@lists.example.net>\n"
        "From: =?utf-8?q?Zo=C3=AB?= <Zoe+Work@Example.ORG>\n"
        'To: friends: a@x.test, "B, C" <b@y.test>;, c@z.test\n'
        "Subject: [acme-users] [fwd] =?iso-8859-1?q?Gr=FC=DFe?=\n from afar\n"
        "List-Id: Users <users.acme.test>\n"
        "X-Priority: 02 (High)\n"
        "X-Empty:\n"
        "Received: one\nReceived: two\n"
        "MIME-Version: 1.0\n"
        "Content-Type: multipart/mixed; boundary=b\n\n"
        "A prologue.\n--b\n"
        "Content-Type: text/plain; charset=iso-8859-1\nContent-Transfer-Encoding: quoted-printable\n\n"
        "Caf=E9 at=\n noon\n--b\n"
        "Content-Type: text/html\n\n<p>Fish &amp; <b>chips</b></p>\n--b\n"
        "Content-Type: application/pdf\nContent-Transfer-Encoding: base64\n\n"
        f"{base64.b64encode(b'%PDF hidden').decode()}\n--b\n"
        "Content-Type: message/rfc822\n\nSubject: inner\n\nInner text\n--b--\nAn epilogue.\n"
    )
    .replace("\n", "\r\n")
    .encode()
)

# Each is also put to Dovecot.
TESTS = {
    'header :is "SUBJECT" "[ACME-users] [fwd] Grüße from afar"': True,
    'header :is "subject" "[acme-users] [fwd] GRÜßE from afar"': False,
    'header :comparator "i;octet" :contains "subject" "ACME"': False,
    'header :contains "x-empty" ""': True,
    'header :contains "x-absent" ""': False,
    'header :matches "subject" "[*] *afar"': True,
    'header :matches "subject" "*Gr????e*"': True,
    r'header :matches "subject" "*\\**"': False,
    'header :contains "subject" "${hex:61 63}${unicode:00006D}e"': True,
    'exists ["from", "X-EMPTY"]': True,
    'exists ["from", "cc"]': False,
    'address "from" "zoe+work@example.org"': True,
    'address :contains "from" "Zoë"': False,
    'address :localpart "to" "b"': True,
    'address :localpart "to" "friends"': False,
    'address :user "from" "zoe"': True,
    'address :detail "from" "work"': True,
    'address :detail :matches "to" "*"': False,
    'address :count "eq" "to" "3"': True,
    'envelope :detail "to" "lists"': True,
    'envelope :domain "FROM" "lists.example.net"': True,
    'header :count "eq" ["received", "from", "cc"] "3"': True,
    'header :value "eq" :comparator "i;ascii-numeric" "x-priority" "2"': True,
    'header :value "gt" :comparator "i;ascii-numeric" "subject" "99999999999999999999999"': True,
    'header :value "lt" "received" "P"': True,
    "size :over 1k": False,
    f"size :over {len(LETTER) - 1}": True,
    f"anyof (size :over {len(LETTER)}, size :under {len(LETTER)})": False,
    'body :contains "Café at noon"': True,
    'body :raw :contains "Caf=E9"': True,
    'body :raw :contains "X-Priority"': False,
    'body :text :contains "Fish & chips"': True,
    'body :text :contains "hidden"': False,
    'body :content "text/html" :contains "<b>"': True,
    'body :content "application" :contains "%PDF hidden"': True,
    'body :content "" :contains "Inner text"': True,
    'body :content "multipart" :contains ["prologue"]': True,
    'body :content "multipart" :contains ["epilogue"]': True,
    'body :content "multipart" :contains "chips"': False,
    'body :content "message/rfc822" :contains "Subject: inner"': True,
    'body :content "message/rfc822" :contains "Inner text"': False,
    'mailboxexists ["inbox", "Junk"]': True,
    'mailboxexists "Nowhere"': False,
    r'specialuse_exists "Archive" "\\Archive"': True,
    r'specialuse_exists ["\\Junk", "\\Sent"]': False,
    'string :count "eq" ["a", "", "${none}"] "1"': True,
    'string :is "${a b}$${none}{x}" "${a b}${hex:24}${none}{x}"': True,
    "not not allof (true, not false)": True,
}
SCRIPTS = {
    "": {"INBOX": ""},
    'fileinto "Junk"; stop; fileinto "Archive";': {"Junk": ""},
    'fileinto :copy "Junk";': {"Junk": "", "INBOX": ""},
    'fileinto "Junk"; discard;': {"Junk": ""},
    "discard;": {},
    'fileinto :flags "a" "Junk"; fileinto :flags ["b c"] "Junk";': {"Junk": "b c"},
    'keep :flags "a"; fileinto :flags "b" "inbox";': {"INBOX": "b"},
    'addflag "a"; fileinto :copy "Junk"; addflag ["b", "A"];': {"Junk": "a", "INBOX": "a b"},
    r'setflag "a b \\Seen"; removeflag "B"; if hasflag "\\seen x" { addflag "c"; }': {"INBOX": r"a \seen c"},
    'if false { addflag "a"; } elsif true { addflag "b"; } elsif true { addflag "c"; } else { stop; }': {
        "INBOX": "b"
    },
    'if header :matches "subject" "[*] *]*" { addflag "${1}"; if header :matches "to" "no*" {} '
    'fileinto :create "${01}/${9}x"; }': {"acme-users/x": "acme-users"},
    'set :upperfirst :lower "A" "hELLO"; set :length "n" "äb"; fileinto :create "${a}${N}";': {"Hello2": ""},
    'set :quotewildcard "p" "a*"; if string :matches "ab" "${p}" { discard; }': {"INBOX": ""},
    'set "t" text: # why\n..a\n.\n;\nif string :matches "${t}" ".a??" { /* yes */ FILEINTO "Junk"; }': {
        "Junk": ""
    },
}
REFUSED = {
    "if true {\n  keep\n}": "line 4, column 1: expected `;` after keep, and found `}`",
    'fileinto "a"\nkeep;': "line 3, column 1: expected `;` after fileinto",
    'fileinto "a;': "line 2, column 10: this string has no closing quote",
    "fileinto “a”;": "line 2, column 10: a left double quotation mark is not allowed here",
    "keep;\xa0": "line 2, column 6: a no-break space",
    "/* keep;": "has no closing */",
    "if true { keep;": "expected a command or `}`, and found the end of the script",
    'filinto "a";': "there is no command 'filinto'; did you mean fileinto?",
    'if header :contain "a" "b" {}': "column 11: there is no header tag ':contain'; did you mean :contains?",
    'if header "a" :is "b" {}': ":is must come before",
    'if header :is :contains "a" "b" {}': ":contains cannot be used after :is",
    'if header "a" {}': "header takes header names, then what to look for",
    'fileinto ["a"];': "fileinto takes one string here",
    'if size :over "1" {}': "size takes a number here",
    "if size 1 {}": "size needs :over or :under",
    "if true;": "if needs a block",
    "if (true) {}": "without parentheses",
    "if true false {}": "join tests with allof or anyof",
    "keep; else {}": "else must follow if or elsif",
    'keep; require "body";': "require must come before",
    'require "regex";': "there is no extension 'regex'",
    'if header :comparator "i;ascii-numeric" :contains "a" "b" {}': "cannot be used with :contains",
    'if header :value "bigger" "a" "b" {}': "there is no relation 'bigger'",
    'if envelope "subject" "b" {}': "there is no envelope part 'subject'",
    'set "1" "b";': "a variable's name is",
    'fileinto "${a.b}";': "cannot have a dot",
    'fileinto :specialuse "\\Junk" "a";': "two backslashes",
    'fileinto "${unicode:d800}";': "a character that Unicode does not have",
    "if " + "not " * 2000 + "true {}": "nest at most 32 deep",
}


def flattened(copies):
    return {(folder, flag) for folder, flags in copies.items() for flag in ("", *flags.split())}


def condition(test):
    return f"{REQUIRE}if {test} {{ discard; }}"


@pytest.mark.parametrize("test", TESTS)
def test_a_test(test):
    assert (outcome(condition(test), LETTER) == set()) is TESTS[test]


@pytest.mark.parametrize("script", SCRIPTS)
def test_actions(script):
    assert outcome(REQUIRE + script, LETTER) == flattened(SCRIPTS[script])


@pytest.mark.parametrize("script", REFUSED, ids=lambda script: script[:40])
def test_a_bad_script_is_refused_with_its_place(script):
    with pytest.raises(SieveError, match=re.escape(REFUSED[script])):
        checked(REQUIRE + script)


def test_dovecot_agrees():
    with SieveTest() as dovecot:
        scripts = [SCRIPT, *map(condition, TESTS), *(REQUIRE + script for script in SCRIPTS)]
        assert [one for one in scripts if dovecot.outcome(one, LETTER) != outcome(one, LETTER)] == []
        accepted = [script for script in REFUSED if dovecot.outcome(REQUIRE + script, LETTER) is not None]
        assert accepted == ['require "regex";', 'fileinto "${a.b}";']


@pytest.mark.parametrize(
    "script",
    ['redirect "a@b.test";', 'require "vacation";', 'require ["fileinto", "reject"];', 'ereject "no";'],
)
def test_what_sends_mail_is_refused_by_name(script):
    with pytest.raises(SieveError, match=r"line 1, column \d+: \w+ sends mail"):
        checked(script)


def test_an_extension_must_be_required():
    with pytest.raises(SieveError, match=r'line 1, column 1: fileinto needs .*require "fileinto";'):
        checked('fileinto "a";')
    assert outcome('require "fileinto"; if header :contains "subject" "${none}" { discard; }', LETTER)


def test_a_special_use_outranks_the_name():
    assert outcome(REQUIRE + r'fileinto :specialuse "\\junk" "Nowhere";', LETTER) == {("Junk", "")}


def test_the_null_path_is_an_empty_string_and_no_address():
    bounce = Message(summarise(LETTER), None, b"", b"alice")
    script = condition('allof (envelope :domain "from" "", envelope :count "eq" "from" "0")')
    assert run(checked(script), bounce, USES) == []


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ('keep;\n  fileinto "Nowhere";', "line 3, column 3: there is no folder 'Nowhere'"),
        ('fileinto :create "a//b";', "no empty level"),
        ('fileinto :create "../b";', "no level of a mailbox name"),
        ("".join(f'fileinto :create "{n}";' for n in range(33)), "at most 32 folders"),
        (
            'set "a" "0123456789";' + 'set "a" "${a}${a}";' * 9 + 'set "b" "' + "${a}" * 40_000 + '";',
            "too long",
        ),
    ],
    ids=["folder", "name", "dots", "copies", "expansion"],
)
def test_a_failure_at_run_time_names_its_place(script, cause):
    with pytest.raises(SieveError, match=cause):
        outcome(REQUIRE + script, LETTER)


def test_time_and_size_are_bounded():
    huge = b"Subject: " + b"a" * 100_000 + b"\r\n\r\n" + b"a" * MAX_BODY + b"end"
    assert outcome(condition('header :matches "subject" "' + "*a" * 200 + '*b"'), huge)
    assert outcome(condition('body :contains "end"'), huge)
    with pytest.raises(SieveError, match="takes too long"):
        outcome(condition('body :matches "*' + "a?" * 500 + 'b*"'), huge)
    with pytest.raises(TooLarge):
        checked("#" * (MAX_SCRIPT + 1))


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.text("ab*?", max_size=7), st.text("abB", max_size=8))
def test_wildcards_match_as_a_lazy_regular_expression_does(pattern, value):
    expected = re.fullmatch(pattern.replace("?", "(.)").replace("*", "(.*?)"), value, re.IGNORECASE)
    found = matching.matched(
        [value.encode()], [pattern.encode()], ":matches", matching.DEFAULT, matching.Budget()
    )
    assert found == (expected and [part.encode() for part in (value, *expected.groups())])


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.integers(0, len(SCRIPT)), st.integers(0, 30), st.text('"{}[](),;:$\\#*é1 \n', max_size=3))
def test_no_damage_to_a_script_gives_another_kind_of_error(at, cut, put):
    try:
        run(checked(SCRIPT[:at] + put + SCRIPT[at + cut :]), message(LETTER), USES)
    except Invalid as error:
        assert re.fullmatch(r"line \d+, column \d+: .+", str(error))


def test_a_long_list_of_patterns_is_compiled_once_however_many_values_there_are(monkeypatch):
    compiled, usual = [], re.compile
    monkeypatch.setattr(re, "compile", lambda *arguments: compiled.append(arguments) or usual(*arguments))
    keys = [b"*@spam%d.test" % number for number in range(10)]
    assert matching.matched([b"a@x.test"] * 50, keys, ":matches", matching.DEFAULT, matching.Budget()) is None
    assert len(compiled) <= 2 * len(keys)
