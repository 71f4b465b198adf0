//! `compare` and `demo` against the real thing. No test here asserts a speed.

use std::process::Stdio;

use serde_json::Value;

use crate::support::*;

fn json(namespace: &Namespace, arguments: &str) -> Value {
    serde_json::from_str(&namespace.run(&format!("{BINARY} {arguments} --json")).unwrap()).unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// The folders of the cgroups that the process with this id has made for its labs.
fn cgroups(pid: u32) -> Vec<String> {
    let arguments = ["/sys/fs/cgroup", "-name", &format!("xdp-cache-xc{pid:x}n*")];
    let found = std::process::Command::new("find").args(arguments).output().unwrap();
    text(&found.stdout).lines().map(Into::into).collect()
}

#[test]
fn demo_leads_with_ordinary_clients_and_leaves_no_cgroup() {
    let lab = lab!();
    let mut command = lab.client.command(BINARY, None);
    let child = command.arg("demo").stdout(Stdio::piped()).spawn().unwrap();
    let (pid, output) = (child.id(), child.wait_with_output().unwrap());
    let demo = text(&output.stdout);
    assert!(output.status.success(), "{demo}");
    assert!(demo.find("Ordinary clients").unwrap() < demo.find("Peak capacity").unwrap());
    for part in
        ["requests a second", "CPU time", "hit ratio", "p99", "lost", "of vanilla memcached"]
    {
        assert_eq!(demo.matches(part).count(), 3, "{part}: {demo}");
    }
    assert_eq!(cgroups(pid), [""; 0]);
}

#[test]
fn a_quota_holds_both_processes_and_is_removed_when_compare_is_killed() {
    let lab = lab!();
    let mut command = lab.client.command(BINARY, None);
    let mut child = command.args(["compare", "--only", "memcaslap"]).spawn().unwrap();
    let members = || {
        let lists = cgroups(child.id()).into_iter().map(|folder| folder + "/cgroup.procs");
        let pids: String = lists.filter_map(|list| std::fs::read_to_string(list).ok()).collect();
        let name = |pid| std::fs::read_to_string(format!("/proc/{pid}/comm")).unwrap();
        pids.lines().map(name).collect::<String>()
    };
    eventually("both servers to be in their cgroups", || {
        members().matches("memcached").count() == 2 && members().contains("xdp-cache")
    });
    child.kill().unwrap();
    child.wait().unwrap();
    eventually("the cgroups to be removed", || cgroups(child.id()).is_empty());
}

#[test]
fn a_load_reads_its_share_of_large_values() {
    let lab = lab!();
    let _memcached = memcached(&lab);
    let flags =
        "--transport tcp --flows 4 --keys 100 --large 1% --requests 20000 --warm-up 0 --timeout 5s";
    assert_eq!(json(&lab.client, &format!("load {SERVER} {flags}"))["found"], 20_000);
    let stats = Tcp::connect(&lab.client, SERVER).ask("stats\r\n");
    let written = stats.lines().find_map(|line| line.strip_prefix("STAT bytes_written "));
    // A short reply takes 68 bytes. 200 long ones are expected, with a standard deviation of 14.
    let long_replies = (written.unwrap().parse::<u64>().unwrap() - 20_000 * 68) / (100 << 10);
    assert!((155..245).contains(&long_replies), "{long_replies}");
}

#[test]
fn compare_gives_ratios_to_a_baseline() {
    let lab = lab!();
    let arguments =
        format!("compare --only tcp-mixed-100k --rounds 1 --duration 200ms --baseline {BINARY}");
    let scenario = &json(&lab.client, &arguments)["scenarios"][0];
    let [own, baseline] = [1, 2].map(|server| &scenario["servers"][server]);
    let rate = |server: &Value| number(&server["requests_per_second"]["median"]);
    let cpu = |server: &Value| number(&server["cpu_us_per_request"]);
    for (name, ratio) in
        [("speed_up", rate(own) / rate(baseline)), ("cpu_ratio", cpu(baseline) / cpu(own))]
    {
        assert!((number(&scenario["over_baseline"][name]["median"]) / ratio - 1.0).abs() < 1e-6);
    }
}

#[test]
fn compare_reports_on_every_server() {
    let lab = lab!();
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
    assert_eq!(std::fs::read_to_string(&page).unwrap().matches("<svg").count(), 5);
}

#[test]
fn compare_gives_a_clusters_ratios_and_its_production_miss_ratio() {
    let lab = lab!();
    let page = tempfile::NamedTempFile::new().unwrap();
    let arguments = "compare --only cluster-49 --rounds 1 --duration 600ms --html";
    let result = json(&lab.client, &format!("{arguments} {}", page.path().display()));
    let (scenario, mean) = (&result["scenarios"][0], &result["clusters_geometric_mean"]);
    let [vanilla, own] = [0, 1].map(|server| &scenario["servers"][server]);
    let cpu_ratio = number(&vanilla["cpu_us_per_request"]) / number(&own["cpu_us_per_request"]);
    for reported in [&own["cpu_ratio"]["median"], &mean["cpu_ratio"]] {
        assert!((number(reported) / cpu_ratio - 1.0).abs() < 1e-6, "{result}");
    }
    // Twitter's figure is 0.1273. The share is of a sample of gets, so it may be off by chance,
    // though hardly by four standard deviations.
    let gets = 0.57 * 0.6 * number(&vanilla["requests_per_second"]["median"]);
    let deviation = (0.1273 * (1.0 - 0.1273) / gets).sqrt();
    assert!((number(&vanilla["absent_share"]) - 0.1273).abs() < 4.0 * deviation, "{result}");
    let page = std::fs::read_to_string(&page).unwrap();
    assert!(page.contains("Geometric mean") && page.contains("CC BY 4.0"));
    assert_eq!(page.contains("LOSS"), scenario["losses"][0].is_string());
}
