"""What has been released keeps working: everything in released.txt is still offered, unchanged. More may be added.

A line of that file is a subject and its facts. Python, commands and site keys are described by the functions here,
and `python -m front.test_released`, run in tests/, prints them for the next release. Routes, replies and metrics are
asked of running services.
"""

import dataclasses
import http.client
import inspect
import json
import re
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path, PurePath
from typing import Literal, get_args, get_origin

import pytest
import typer
from pydantic import BaseModel

import soundpost
from soundpost.cli import build_app
from soundpost_common.service import exposition
from soundpost_common.service.sockets import free_ports
from soundpost_common.site.entries import NodeSurvey, ZoneSurvey
from soundpost_common.site.general import GeneralSettings
from soundpost_common.site.load import SECTIONS
from soundpost_common.site.presets import PRESETS
from soundpost_common.site.zone import Zone
from soundpost_fusion.service import metrics
from soundpost_node.service import run_node
from support.link import PLACES, fusion, get, in_thread, process, recorded_site
from support.system import eventually


def released(*kinds):
    lines = Path(__file__).with_name("released.txt").read_text().splitlines()
    pairs = (line.split(": ", 1) for line in lines if line.startswith(kinds))
    return {subject: facts.split(" | ") for subject, facts in pairs}


def broken(before, now):
    """The facts that no longer hold."""
    return [f"{subject}: {fact}" for subject in before for fact in before[subject] if fact not in now.get(subject, ())]


def shown(default):
    if dataclasses.is_dataclass(default) or isinstance(default, BaseModel):
        return f"{type(default).__name__}()"
    return repr(str(default) if isinstance(default, PurePath) else default)


def parameters(function):
    """Each with its default, and its place if it has one. The needed ones are one fact: a new one breaks calls."""
    facts, needed = [], []
    for place, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
        mark = {
            parameter.POSITIONAL_ONLY: f"{place}/ ",
            parameter.POSITIONAL_OR_KEYWORD: f"{place} ",
            parameter.VAR_POSITIONAL: "*",
            parameter.KEYWORD_ONLY: "",
            parameter.VAR_KEYWORD: "**",
        }[parameter.kind]
        if parameter.default is not parameter.empty:
            facts.append(f"{mark}{parameter.name}={shown(parameter.default)}")
        elif "*" in mark:
            facts.append(f"{mark}{parameter.name}")
        else:
            needed.append(f"{mark}{parameter.name}")
    return [f"needs ({', '.join(needed)})", *facts]


def describe_class(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.partition(".")[0] not in ("builtins", "pydantic", "typing")]
    bases = [base for base in cls.__mro__[1:] if base.__name__ in (*soundpost.__all__, "ValueError", "Exception")]
    facts = [f"is {base.__name__}" for base in bases]
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else ()
    if any("__init__" in vars(base) or "__new__" in vars(base) for base in ours) or issubclass(cls, BaseModel):
        facts += parameters(cls)
    methods = {}
    for member in sorted({member for base in ours for member in vars(base)} - {"model_config", *fields}):
        if member.startswith("_"):
            continue
        if inspect.isroutine(value := getattr(cls, member)):
            methods[f"python {name}.{member}"] = parameters(value)
        else:
            facts.append(f".{member}={value!r}" if isinstance(value, str) else f".{member}")
    return {f"python {name}": facts} | methods


def describe_python():
    surface = {}
    for name in soundpost.__all__:
        value = getattr(soundpost, name)
        surface |= describe_class(name, value) if inspect.isclass(value) else {f"python {name}": parameters(value)}
    return surface


def describe_commands():
    root, surface = typer.main.get_command(build_app()), {}
    for name, command in {"soundpost": root, **root.commands}.items():
        arguments = [given for given in command.params if given.param_type_name == "argument"]
        needed = [given.opts[0] for given in command.params if given.required and given not in arguments]
        facts = [f"needs ({', '.join([f'{sum(given.required for given in arguments)} arguments', *needed])})"]
        for given in command.params:
            words = [str(arguments.index(given) + 1)] if given in arguments else [*given.opts, *given.secondary_opts]
            annotation = inspect.signature(command.callback).parameters[given.name].annotation
            choices = choices_of(annotation)
            value = "" if choices or getattr(given, "is_flag", False) else f" {plain_type(annotation).__name__}"
            default = "" if given.default is None or given.default is False else f"={shown(given.default)}"
            facts += [f"{word}{value}{'...' * given.multiple}{default}" for word in words]
            facts += [f"{words[0]} {choice}" for choice in choices]
        surface[f"command {name}"] = facts
    return surface


def describe_site_file():
    tables = {name: model.model_fields for name, model in {"site": GeneralSettings, **SECTIONS}.items()}
    tables["node"] = soundpost.Node.model_fields | NodeSurvey.model_fields
    tables["zone"] = Zone.model_fields | ZoneSurvey.model_fields
    surface = {}
    for name, fields in tables.items():
        facts = [f"needs ({', '.join(key for key, field in fields.items() if field.is_required())})"]
        for key, field in fields.items():
            if not field.is_required():
                facts.append(key if field.default is None else f"{key}={shown(field.default)}")
            facts += [f"{key} {word}" for word in choices_of(field.annotation)]
        surface[f"site [{name}]"] = facts
    surface["site [node]"] += [f"array {preset}" for preset in PRESETS]
    return surface


def choices_of(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [word for part in get_args(annotation) for word in choices_of(part)]


def plain_type(annotation):
    return plain_type(get_args(annotation)[0]) if get_args(annotation) else annotation


DESCRIBERS = {"python": describe_python, "command": describe_commands, "site": describe_site_file}


@pytest.mark.parametrize("kind", DESCRIBERS)
def test_nothing_released_is_gone_or_changed(kind):
    assert released(kind)
    assert broken(released(kind), DESCRIBERS[kind]()) == []


def test_released_routes_and_metrics_are_served(tmp_path):
    own = f"127.0.0.1:{free_ports(1)[0]}"
    site = recorded_site(tmp_path, node_keys={"a": {"http": own}})
    before, now = released("routes", "metrics"), {}
    with process("fusion", site.path), process("node", site.path, "a", "--speed", 0.2, "--record", tmp_path / "kept"):
        for service, address in {"fusion": site.fusion.http, "node": own}.items():
            page = eventually(partial(get, address, "/metrics"))[2]
            now[f"metrics of {service}"] = re.findall(r"# TYPE soundpost_(.*)", page)
            now[f"routes of {service}"] = [route for route in before[f"routes of {service}"] if serves(address, route)]
    assert broken(before, now) == []


def serves(address, route):
    """Only the status is read, since a stream has no end. /healthz answers 503 while nodes are missing."""
    with closing(http.client.HTTPConnection(address, timeout=60)) as connection:
        connection.request("GET", route)
        return connection.getresponse().status in ((200, 503) if route == "/healthz" else (200,))


def describe_labels(folder, monkeypatch):
    """Noted as the pages are made, since a page does not show the labels of a metric that has no sample yet."""
    own, found, family = f"127.0.0.1:{free_ports(1)[0]}", set(), exposition.family

    def noting(name, meaning, values, *labels):
        found.add(f"{name}({','.join(sorted(labels))})")
        return family(name, meaning, values, *labels)

    for module in (exposition, metrics):
        monkeypatch.setattr(module, "family", noting)
    site, surface = recorded_site(folder, node_keys={"a": {"http": own}}), {}
    with fusion(site), in_thread(run_node, site, "a", speed=0.2):
        for service, address in {"fusion": site.fusion.http, "node": own}.items():
            eventually(partial(get, address, "/metrics"))
            surface[f"labels of {service}"] = sorted(found)
            found.clear()
    return surface


def describe_replies(folder):
    own = f"127.0.0.1:{free_ports(1)[0]}"
    path = recorded_site(folder, node_keys={"a": {"http": own}}, max_delay=30).path
    with path.open("a") as file:
        file.write('[site]\norigin = [46, 8]\n[map]\ntiles = "http://127.0.0.1/{z}/{x}/{y}.png"\n')
        file.write('[[zone]]\nname = "road"\npolygon = [[-99, -99], [99, -99], [99, -20], [-99, -20]]\n')
    site, replies = soundpost.load_site(path), {}
    with fusion(site), ExitStack() as stack:
        connection = stack.enter_context(closing(http.client.HTTPConnection(site.fusion.http, timeout=60)))
        connection.request("GET", "/api/v1/stream")
        lines = iter(connection.getresponse())
        with in_thread(run_node, site, "a", speed=0.2):
            replies["node /healthz"] = eventually(partial(get, own, "/healthz"))[2]
        for thread in [stack.enter_context(in_thread(run_node, site, name, speed=20)) for name in PLACES]:
            thread.join(60)
        for event in ("status", "records"):
            replies[f"event {event}"] = next(next(lines)[5:] for line in lines if line == f"event: {event}\n".encode())
        eventually(lambda: '"leave"' in get(site.fusion.http, "/api/v1/estimates")[2])
        for route in ("site", "status", "estimates", "measurements", "estimates?limit=0"):
            replies[f"/api/v1/{route}"] = get(site.fusion.http, f"/api/v1/{route}")[2]
        replies["/healthz"] = get(site.fusion.http, "/healthz")[2]
    return {f"reply {subject}": sorted(set(keys_in(json.loads(text)))) for subject, text in replies.items()}


def keys_in(document, above=""):
    """The path to each key, through lists. A record's keys stand under its kind."""
    if isinstance(document, list):
        for item in document:
            yield from keys_in(item, above)
    elif isinstance(document, dict):
        above += f"{document['kind']}." if "kind" in document else ""
        for key, value in document.items():
            yield above + key
            yield from keys_in(value, f"{above}{key}.")


def test_released_metrics_keep_their_labels(tmp_path, monkeypatch):
    assert released("labels")
    assert broken(released("labels"), describe_labels(tmp_path, monkeypatch)) == []


def test_released_replies_keep_their_fields(tmp_path):
    assert released("reply")
    assert broken(released("reply"), describe_replies(tmp_path)) == []


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda site, out=None, more=1, *, gate=50, extra=2: 0, False),
        (lambda site, out=None: 0, True),
        (lambda place, out=None, *, gate=50: 0, True),
        (lambda site, more=1, out=None, *, gate=50: 0, True),
        (lambda site, *, out=None, gate=50: 0, True),
        (lambda site, /, out=None, *, gate=50: 0, True),
        (lambda site, out=None, *, gate=60: 0, True),
        (lambda site, out=None, *, gate=50, extra: 0, True),
    ],
)
def test_an_addition_passes_and_any_other_change_does_not(later, breaks):
    before = parameters(lambda site, out=None, *, gate=50: 0)
    assert bool(broken({"f": before}, {"f": parameters(later)})) == breaks


if __name__ == "__main__":
    for describe in DESCRIBERS.values():
        print(*(f"{subject}: {' | '.join(facts)}" for subject, facts in describe().items()), "", sep="\n")
