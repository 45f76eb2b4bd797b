"""docker-compose.yml without Docker: its own commands run as processes, and real Prometheus scrapes them.

A volume becomes a folder, a mounted file a copy, and every address a free port on loopback.
"""

import json
import re
import subprocess
import tomllib
from contextlib import ExitStack
from graphlib import TopologicalSorter
from urllib.parse import urlencode

import pytest
import yaml

from soundpost_common.service.access import exposures
from soundpost_common.service.sockets import free_ports
from soundpost_common.site import load_site
from support.link import get
from support.system import CHECKOUT, eventually, program, started

COMPOSE = CHECKOUT / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
DASHBOARD = json.loads((CHECKOUT / "deploy/grafana/dashboards/soundpost.json").read_text())
RULES = yaml.safe_load((CHECKOUT / "deploy/prometheus/alerts.yml").read_text())["groups"][0]["rules"]
SHORTER = {"duration = 900": "duration = 15", "_interval: 15s": "_interval: 1s"}


def mounts(name):
    """The source of each of a service's volumes, by its path in the container."""
    return {volume.split(":")[1]: volume.split(":")[0] for volume in SERVICES[name]["volumes"]}


def fetch(port, route, **headers):
    """A page, or nothing while it is refused or not served."""
    reply = get(f"127.0.0.1:{port}", route, **headers)
    return reply[2] if reply and reply[0] == 200 else ""


class Stack:
    def __init__(self, folder):
        self.folder = folder
        self.ports = dict(zip(("7400", "7401", "7402", "9090"), free_ports(4), strict=True))

    def command(self, name):
        """A service's command, with its mounts laid out."""
        for source in mounts(name).values():
            if source.startswith("./"):
                self._copy(name, source)
            else:
                (self.folder / source).mkdir(exist_ok=True)
        entry_point = [program("prometheus", "prometheus")] if name == "prometheus" else []
        return entry_point + [self._moved(name, word) for word in SERVICES[name]["command"]]

    def query(self, expression):
        """The result of a query, or None if Prometheus refuses it or has not started."""
        reply = fetch(self.ports["9090"], "/api/v1/query?" + urlencode({"query": expression}))
        return json.loads(reply)["data"]["result"] if reply else None

    def _copy(self, name, source):
        original = CHECKOUT / source
        for path in original.iterdir() if original.is_dir() else [original]:
            text = self._moved(name, path.read_text())
            for long, short in SHORTER.items():
                text = text.replace(long, short)
            (copy := self.folder / path.relative_to(CHECKOUT)).parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(text)

    def _moved(self, name, text):
        def address(found):
            assert found[1] in ("0.0.0.0", "127.0.0.1", *SERVICES)
            return f"127.0.0.1:{self.ports[found[2]]}"

        places = mounts(name)
        inside = rf"(?<![\w/])({'|'.join(map(re.escape, places))})(?![\w-])"
        text = re.sub(r"([\w.]+):(\d{4})\b", address, text)
        return re.sub(inside, lambda found: str(self.folder / places[found[1]]), text)


def test_the_stack_runs_and_its_monitoring_sees_it(tmp_path):
    stack = Stack(tmp_path)
    needs = {name: service.get("depends_on", {}) for name, service in SERVICES.items() if name != "grafana"}
    with ExitStack() as running:
        processes = {}
        for name in TopologicalSorter(needs).static_order():
            for earlier, dependency in needs[name].items():
                if dependency["condition"] == "service_completed_successfully":
                    assert processes[earlier].wait(200) == 0
            processes[name] = running.enter_context(started(stack.command(name)))
        nodes = [name for name in needs if SERVICES[name]["command"][:2] == ["soundpost", "node"]]
        assert [processes[name].wait(200) for name in nodes] == [0, 0, 0]

        eventually(lambda: stack.query('soundpost_estimates_total{kind="track"} > 5'), 120)
        heard = eventually(lambda: stack.query("soundpost_measurements_total > 5"))
        assert sorted(series["metric"]["node"] for series in heard) == sorted(nodes)
        assert stack.query("ALERTS{alertstate='firing'}") == []
        check_the_token_that_prometheus_has(stack)
        check_every_query(stack)
        processes["fusion"].terminate()
        assert processes["fusion"].wait(60) == 0
        eventually(lambda: stack.query('ALERTS{alertname="SoundpostFusionDown"}'))


def check_the_token_that_prometheus_has(stack):
    """Here it asks on loopback, where none is needed, so ask as it would in its container."""
    (job,) = yaml.safe_load((stack.folder / "deploy/prometheus/prometheus.yml").read_text())["scrape_configs"]
    token = stack.folder / job["authorization"]["credentials_file"]
    assert token.stat().st_mode & 0o004
    bearer = f"Bearer {token.read_text().strip()}"
    assert fetch(stack.ports["7402"], "/metrics", Host="fusion:7402", Authorization=bearer)
    assert not fetch(stack.ports["7402"], "/metrics", Host="fusion:7402")


def check_every_query(stack):
    page = fetch(stack.ports["7402"], "/metrics")
    subprocess.run([program("promtool", "prometheus"), "check", "metrics"], input=page, text=True, check=True)
    real = {name + "_bucket" * (kind == "histogram") for name, kind in re.findall(r"# TYPE (\w+) (\w+)", page)}
    targets = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
    for expression in [each["expr"] for each in targets + RULES] + [DASHBOARD["templating"]["list"][1]["query"]]:
        names = set(re.findall(r"soundpost_\w+", expression))
        assert names <= real, expression
        assert names or expression.startswith("up{"), expression
    for panel in DASHBOARD["panels"]:
        shown = []
        for target in panel["targets"]:
            result = stack.query(target["expr"].replace("$node", ".*").replace("$__rate_interval", "1m"))
            assert result is not None, target["expr"]
            for series in result:
                assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(series["metric"]), target["expr"]
            shown += result
        assert shown or panel["title"].startswith("Losses"), panel["title"]


def test_the_compose_file_is_valid(tmp_path):
    command = [program("docker-compose", "docker-compose"), "-f", COMPOSE, "config", "--quiet"]
    with started(command, {"DOCKER_HOST": f"unix://{tmp_path}/no-engine"}) as process:
        assert process.wait(100) == 0


@pytest.mark.parametrize("name", SERVICES)
def test_containers_are_confined_and_publish_on_loopback_only(name):
    service = SERVICES[name]
    assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert all((CHECKOUT / source).exists() for source in mounts(name).values() if source.startswith("./"))


def test_the_site_as_written_needs_its_keys(tmp_path):
    text = (CHECKOUT / "deploy/scenario.toml").read_text().partition("[[source]]")[0]
    (tmp_path / "site.toml").write_text(re.sub(r"\[simulation\][^\[]*", "", text))
    site = load_site(tmp_path)
    assert not site.fusion.insecure
    assert len(exposures(site)) == 2


def test_the_alert_rules_pass_their_cases():
    cases = CHECKOUT / "tests/deploy/alert_cases.yml"
    subprocess.run([program("promtool", "prometheus"), "test", "rules", cases], check=True)
    checks = [check for test in yaml.safe_load(cases.read_text())["tests"] for check in test["alert_rule_test"]]
    assert {check["alertname"] for check in checks if "exp_alerts" in check} == {rule["alert"] for rule in RULES}


def test_grafana_is_pointed_at_what_is_mounted():
    provisioning = CHECKOUT / mounts("grafana")["/etc/grafana/provisioning"]
    (source,) = yaml.safe_load((provisioning / "datasources/prometheus.yml").read_text())["datasources"]
    (provider,) = yaml.safe_load((provisioning / "dashboards/soundpost.yml").read_text())["providers"]
    host, port = source["url"].removeprefix("http://").split(":")
    assert f"--web.listen-address=0.0.0.0:{port}" in SERVICES[host]["command"]
    folder, _, name = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"].rpartition("/")
    assert folder == provider["options"]["path"]
    assert (CHECKOUT / mounts("grafana")[folder] / name).is_file()


def test_the_image_gets_all_that_the_package_needs_and_does_not_run_as_root():
    dockerfile = (CHECKOUT / "deploy/Dockerfile").read_text()
    copied = {word for line in re.findall(r"^COPY (?!--)(.+) \S+$", dockerfile, re.MULTILINE) for word in line.split()}
    settings = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    packages = {path.partition("/")[0] for path in settings["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]}
    assert copied >= {*packages, "pyproject.toml", settings["project"]["readme"]}
    assert all((CHECKOUT / path).exists() for path in copied)
    assert copied == set(re.findall(r"^!(.+)", (CHECKOUT / ".dockerignore").read_text(), re.MULTILINE))
    assert int(re.findall(r"^USER (\d+)$", dockerfile.rpartition("FROM")[2], re.MULTILINE)[-1]) > 0
