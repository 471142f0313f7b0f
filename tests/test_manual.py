"""Whatever the manual points at is there, and so is every page that the code points at."""

import re

from tests.daemon import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PACKAGES = ("hashpost", "imapproxy", "smtpsubmit", "postoffice", "delivery", "storage")
FOLDERS = (*PACKAGES, "tests", "bench")


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_and_anchors_resolve():
    found = [(page, link) for page in PAGES for link in links(page)]
    assert len(found) > len(PAGES)
    assert [(page.name, link) for page, link in found if not resolves(link, page)] == []


def test_the_readme_lists_every_page():
    listed = {ROOT / link.partition("#")[0] for link in links(PAGES[0])}
    assert set(PAGES[1:]) - listed == set()


def test_files_that_the_manual_names_exist():
    pattern = rf"`((?:{'|'.join(FOLDERS)})/[\w/]*(?:\.py|/))`"
    named = {path for page in PAGES for path in re.findall(pattern, prose(page))}
    assert named and {path for path in named if not (ROOT / path).exists()} == set()


def test_modules_that_the_manual_names_exist():
    pattern = rf"`((?:{'|'.join(PACKAGES)})(?:\.[a-z_]+)+)(?:\.[A-Z]\w+)?`"
    named = {name.replace(".", "/") for page in PAGES for name in re.findall(pattern, prose(page))}
    missing = {path for path in named if not (ROOT / path).is_dir() and not (ROOT / f"{path}.py").exists()}
    assert named and missing - {"hashpost/alt"} == set()  # That one is a domain.


def test_pages_that_the_code_names_exist():
    files = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    texts = (path.read_text(encoding="utf-8") for path in [*files, *PAGES, ROOT / "config.example.yaml"])
    named = {link for text in texts for link in re.findall(r"\bdocs/[\w/-]+\.(?:md|svg)(?:#[\w-]+)?", text)}
    assert named and {link for link in named if not resolves(link, PAGES[0])} == set()
