"""Checks deploy/kubernetes against Kubernetes' schemas, and with Prometheus' own tool. It needs no cluster."""

import json
import subprocess
import tempfile
import unittest

import yaml
from kubernetes_validate import ValidationError, validate

from manifests import containers, documents, stateful_set

# The first release that enables native sidecars, and the newest whose schemas are installed.
RELEASES = ["1.29", "1.37"]


def validate_strictly(resource):
    for release in RELEASES:
        validate(resource, release, strict=True)


class Manifests(unittest.TestCase):
    def test_the_example_is_valid(self):
        resources = documents("memcached.yaml")
        self.assertEqual([each["kind"] for each in resources], ["Namespace", "Service", "StatefulSet"])
        for resource in resources:
            validate_strictly(resource)

    def test_a_misspelt_field_and_a_value_of_the_wrong_type_are_refused(self):
        for fault in [{"restartPolcy": "Always"}, {"ports": [{"containerPort": "9151"}]}]:
            resource = stateful_set()
            resource["spec"]["template"]["spec"]["initContainers"][0] |= fault
            with self.assertRaises(ValidationError):
                validate_strictly(resource)

    def test_the_sidecar_neither_delays_memcached_nor_decides_its_readiness(self):
        sidecar, _ = containers()
        self.assertEqual(sidecar["restartPolicy"], "Always")
        self.assertEqual(sidecar.keys() & {"startupProbe", "readinessProbe", "lifecycle"}, set())
        self.assertEqual(sidecar["livenessProbe"]["httpGet"]["path"], "/healthz")

    def test_the_values_for_bitnami_add_the_same_sidecar_and_open_its_port(self):
        (values,), (sidecar, _) = documents("bitnami-values.yaml"), containers()
        del sidecar["restartPolicy"]
        self.assertEqual(values["sidecars"], [sidecar])
        rules = values["networkPolicy"]["extraIngress"]
        policy = {"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": {"name": "memcached"}}
        validate_strictly(policy | {"spec": {"podSelector": {}, "ingress": rules}})
        self.assertEqual(rules[0]["ports"][0]["port"], sidecar["ports"][0]["containerPort"])

    def test_prometheus_keeps_only_the_port_of_the_sidecar(self):
        # Debian builds Prometheus without Kubernetes' discovery, so this lists what that would find.
        (configuration,) = documents("prometheus.yml")
        (job,) = configuration["scrape_configs"]
        self.assertEqual(job.pop("kubernetes_sd_configs"), [{"role": "pod"}])
        pod = {"__meta_kubernetes_namespace": "memcached", "__meta_kubernetes_pod_name": "memcached-0"}
        job["static_configs"] = [
            {
                "targets": [f"203.0.113.2:{port['containerPort']}"],
                "labels": pod | {"__meta_kubernetes_pod_container_port_name": port["name"]},
            }
            for container in containers()
            for port in container["ports"]
        ]
        with tempfile.NamedTemporaryFile("w") as file:
            yaml.safe_dump(configuration, file)
            command = ["promtool", "check", "service-discovery", "--timeout=1s", file.name, "xdp-cache"]
            found = json.loads(subprocess.check_output(command))
        kept = [(labels["__address__"], labels["instance"]) for each in found if (labels := each["labels"])]
        self.assertEqual(kept, [("203.0.113.2:9151", "memcached/memcached-0")])


if __name__ == "__main__":
    unittest.main()
