"""The recipes that cannot be run on one machine, checked against schemas and linters."""

import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

from daskrestore._cli import application
from tests.conftest import require

from .services import LIMITS, RECIPES, environment, finished

pytestmark = pytest.mark.service

JOB, CLUSTER, POLICY = yaml.safe_load_all((RECIPES / "kubernetes" / "daskjob.yaml").read_text())


def lint(program, *arguments):
    require(shutil.which(program, path=environment()["PATH"]), program)
    finished(program, *arguments)


def parse_dask(command, arguments, dashboard_host="127.0.0.1"):
    """The options that `dask scheduler` or `dask worker` reads from its arguments."""
    from distributed.cli import dask_scheduler, dask_worker

    main = {"scheduler": dask_scheduler, "worker": dask_worker}[command].main
    options = main.make_context(command, list(arguments)).params
    assert not options["preload_argv"], "these arguments are unknown"
    assert options["dashboard_address"].startswith(f"{dashboard_host}:")
    return options


def closed(schema):
    """A schema that refuses the unknown keys which Kubernetes would drop."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    return (
        schema | {"additionalProperties": False}
        if schema.get("type") == "object" and "properties" in schema
        else schema
    )


def test_the_manifests_fit_their_schemas():
    found = list(Path(sys.prefix, "share", "dask-kubernetes").rglob("crds/daskcluster.yaml"))
    require(found and find_spec("kubernetes_validate"), "the schemas that .ci/services installs")
    import jsonschema
    import kubernetes_validate

    definition = yaml.load(found[0].read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    assert CLUSTER["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert CLUSTER["kind"] == definition["names"]["kind"]
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    validator.validate(spec := CLUSTER["spec"])
    assert not validator.is_valid(spec | {"worker": spec["worker"] | {"restart": 1}})
    for manifest in (JOB, POLICY):
        kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)


def test_a_lost_driver_is_replaced_and_reaches_the_cluster():
    assert (JOB["apiVersion"], JOB["kind"]) == ("batch/v1", "Job")
    (rule,) = JOB["spec"]["podFailurePolicy"]["rules"]
    assert (rule["action"], rule["onPodConditions"][0]["type"]) == ("Ignore", "DisruptionTarget")
    pod = JOB["spec"]["template"]
    assert pod["spec"]["restartPolicy"] == "Never"  # a failure policy needs it
    assert {"podSelector": {"matchLabels": pod["metadata"]["labels"]}} in POLICY["spec"]["ingress"][0]["from"]


def test_the_daskjobs_commands_parse_and_its_names_agree():
    cluster, name = CLUSTER["spec"], CLUSTER["metadata"]["name"]
    for role in ("scheduler", "worker"):
        program, command, *arguments = cluster[role]["spec"]["containers"][0]["args"]
        assert (program, command) == ("dask", role)
        host = "0.0.0.0" if role == "scheduler" else "127.0.0.1"
        assert parse_dask(role, arguments, host)["interface"] == "eth0"
    _, bound, _ = application().parse_args(JOB["spec"]["template"]["spec"]["containers"][0]["args"][1:])
    assert bound.arguments["resume"]
    assert bound.arguments["scheduler"] == f"tcp://{name}-scheduler:8786"
    assert cluster["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == name
    assert POLICY["spec"]["podSelector"]["matchLabels"] == {"dask.org/cluster-name": name}


def test_the_operator_finds_both_ports_by_name_and_is_admitted():
    scheduler = CLUSTER["spec"]["scheduler"]
    served = {port["name"]: port["containerPort"] for port in scheduler["spec"]["containers"][0]["ports"]}
    assert served == {"tcp-comm": 8786, "http-dashboard": 8787}
    assert {port["name"]: served[port["targetPort"]] for port in scheduler["service"]["ports"]} == served
    (outsider,) = (each for each in POLICY["spec"]["ingress"][0]["from"] if "namespaceSelector" in each)
    assert outsider["podSelector"]["matchLabels"] == {"app.kubernetes.io/name": "dask-kubernetes-operator"}


def test_the_dockerfile():
    lint("hadolint", dockerfile := RECIPES / "kubernetes" / "Dockerfile")
    lines = [line.split() for line in dockerfile.read_text().replace("\\\n", "").splitlines() if line]
    assert all((RECIPES.parent / name).exists() for line in lines if line[0] == "COPY" for name in line[1:-1])
    settings = {word for line in lines if line[0] == "ENV" for word in line}
    assert settings >= {f"{name}={value}" for name, value in LIMITS.items()}


def test_the_shell_scripts():
    lint("shellcheck", RECIPES / "slurm.sbatch", RECIPES / "tls.sh")


@pytest.mark.parametrize(
    ("system", "directives"),
    [
        ("pbs", {"#PBS -l select=1:ncpus=4:mem=8192MB", "#PBS -l walltime=01:00:00"}),
        ("sge", {"#$ -pe smp 4", "#$ -l m_mem_free=2G", "#$ -l h_rt=01:00:00"}),
    ],
)
def test_the_job_scripts_of_other_batch_systems(system, directives, tmp_path):
    require(find_spec("dask_jobqueue"), "dask-jobqueue")
    show = [sys.executable, RECIPES / "jobqueue.py", "--system", system, "--interface=lo", "--show"]
    script = finished(*show, cwd=tmp_path)
    assert directives <= set(script.splitlines())
    assert all(f" {name}={value}" in script for name, value in LIMITS.items())
    options = parse_dask("worker", shlex.split(script.strip().splitlines()[-1])[3:])
    assert (options["nthreads"], options["interface"], options["lifetime"]) == (4, "lo", "3060s")
    (tmp_path / "job").write_text(script)
    lint("shellcheck", tmp_path / "job")
