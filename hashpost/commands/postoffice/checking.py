"""`hashpost post-office check`."""

import click

from hashpost import console


@click.command()
@console.options()
@click.pass_context
def check(context: click.Context) -> None:
    """Test discovery, TLS and a round trip from outside the process, and say what to mend."""
    from hashpost.commands.postoffice.examination import Examination

    findings = Examination(console.settings()).run()
    ok = all(one.state != "failed" for one in findings)
    rows = []
    for one in findings:
        rows += [(one.state, one.name, one.text), *([("", "", one.remedy)] if one.remedy else [])]
    console.report({"ok": ok, "checks": findings}, console.table(rows))
    if not ok:
        context.exit(1)
