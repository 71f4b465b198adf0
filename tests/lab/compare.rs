//! `compare` and `demo` against the real thing. No test here asserts a speed.

use serde_json::Value;

use crate::support::*;

fn json(namespace: &Namespace, arguments: &str) -> Value {
    serde_json::from_str(&namespace.run(&format!("{BINARY} {arguments} --json")).unwrap()).unwrap()
}

#[test]
fn demo_and_compare_report_on_every_server() {
    let lab = lab!();
    let demo = lab.client.run(&format!("{BINARY} demo")).unwrap();
    assert!(
        [
            "throughput",
            "CPU time",
            "hit ratio",
            "p99.9",
            "Over TCP",
            "Over UDP",
            "x vanilla memcached"
        ]
        .iter()
        .all(|part| demo.contains(part)),
        "{demo}"
    );
    let page = tempfile::NamedTempFile::new().unwrap();
    let result = json(
        &lab.client,
        &format!(
            "compare --only hits-100,latency-25,idle --rounds 1 --duration 300ms --html {}",
            page.path().display()
        ),
    );
    let servers = result["scenarios"][0]["servers"].as_array().unwrap();
    assert_eq!(
        servers.iter().map(|server| server["server"].as_str().unwrap()).collect::<Vec<_>>(),
        ["memcached", "xdp-cache", "reflector"]
    );
    for server in servers {
        let by_idling = server["requests_per_second_by_idling"].as_object().unwrap();
        let best = by_idling.values().filter_map(Value::as_f64).reduce(f64::max);
        assert_eq!(server["requests_per_second"]["median"].as_f64(), best);
        assert_eq!(by_idling[server["idling"].as_str().unwrap()].as_f64(), best);
    }
    assert!(servers[1]["hit_ratio"].as_f64() > Some(0.99) && result["idle_core_share"].is_number());
    assert_eq!(std::fs::read_to_string(&page).unwrap().matches("<svg").count(), 4);
}

#[test]
fn compare_gives_a_clusters_ratios_and_its_production_miss_ratio() {
    let lab = lab!();
    let page = tempfile::NamedTempFile::new().unwrap();
    let arguments = "compare --only cluster-49 --rounds 1 --duration 600ms --html";
    let result = json(&lab.client, &format!("{arguments} {}", page.path().display()));
    let (scenario, mean) = (&result["scenarios"][0], &result["clusters_geometric_mean"]);
    let number = |value: &Value| value.as_f64().unwrap();
    let [vanilla, own] = [0, 1].map(|server| &scenario["servers"][server]);
    let cpu_ratio = number(&vanilla["cpu_us_per_request"]) / number(&own["cpu_us_per_request"]);
    for reported in [&own["cpu_ratio"]["median"], &mean["cpu_ratio"]] {
        assert!((number(reported) / cpu_ratio - 1.0).abs() < 1e-6, "{result}");
    }
    // Twitter's figure is 0.1273.
    assert!((0.05..0.25).contains(&number(&vanilla["absent_share"])), "{result}");
    let page = std::fs::read_to_string(&page).unwrap();
    assert!(page.contains("Geometric mean") && page.contains("CC BY 4.0"));
    assert_eq!(page.contains("LOSS"), scenario["losses"][0].is_string());
}
