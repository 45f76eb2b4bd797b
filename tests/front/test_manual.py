import re
from pathlib import Path

import typer

from soundpost.cli import build_app
from support.system import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_pages_that_the_source_names_exist():
    files = [path for folder in ("soundpost", "node", "fusion", "common") for path in (CHECKOUT / folder).rglob("*.py")]
    files.append(CHECKOUT / "docker-compose.yml")
    named = {name for path in files for name in re.findall(r"docs/[\w-]+\.md", path.read_text())}
    assert named
    assert [name for name in named if not (CHECKOUT / name).exists()] == []


def test_the_commands_and_options_that_are_shown_exist():
    commands = typer.main.get_command(build_app()).commands
    shown = re.findall(r"(?:^ *|`)soundpost ([a-z]+)([^`#\n]*)", "\n".join(map(Path.read_text, PAGES)), re.MULTILINE)
    assert shown
    for name, arguments in shown:
        known = {flag for option in commands[name].params for flag in (*option.opts, *option.secondary_opts)}
        assert set(re.findall(r"--[\w-]+", arguments)) <= known, name
