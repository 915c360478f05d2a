use super::*;

fn parse(rest: &str) -> Result<Scenario> {
    let peers = r#"peers = [{ name = "p", count = 2 }, { name = "o", release = "old" }]"#;
    let workload = if rest.starts_with("workload") { "" } else { "workload = [{}]" };
    Scenario::parse(&format!("duration = 10\n{peers}\n{workload}\n{rest}"), Path::new(""))
}

fn fault(fields: &str) -> String {
    format!("faults = [{{ at = 1, peers = ['p1'], {fields} }}]")
}

#[test]
fn a_step_is_read_with_its_sign() {
    for (text, seconds) in [("'3d'", 259_200), ("'+2h'", 7200), ("' - 1 day'", -86_400), ("-5", -5)]
    {
        let scenario = parse(&fault(&format!("kind = 'clock-step', by = {text}"))).unwrap();
        assert_eq!(scenario.faults[0].by, Some(Step(seconds)), "{text}");
    }
}

#[test]
fn each_mistake_is_named() {
    let random = |fields| format!("random_faults = {{ every = 1, lasting = 1, {fields} }}");
    for (text, cause) in [
        (fault("kind = 'slow-disk'"), "the slow-disk at 1s needs a delay"),
        (fault("kind = 'kill', delay = 1"), "only slow-disk and slow-link"),
        (fault("kind = 'clock-step'"), "needs a step"),
        (fault("kind = 'pause', by = 1"), "only clock-step"),
        (fault("kind = 'clock-step', by = '500y'"), "1 second to 100 years"),
        (fault("kind = 'clock-step', by = 'soon'"), "not a length of time"),
        (fault("kind = 'upgrade'"), "must strike peers with release"),
        (random("kinds = ['restore'], among = ['p*']"), "destroy nothing"),
        (random("kinds = ['restore-managers'], among = ['p*']"), "cannot be drawn with among"),
        ("workload = [{ ttl = '1m' }]".into(), "an hour longer than the duration"),
        ("workload = [{ open_uploads = 101 }]".into(), "at most 100"),
        ("assertions = { outdated = ['p1'] }".into(), "no peer with release"),
        ("assertions = { min_elections = 2, max_elections = 1 }".into(), "is above"),
        (
            "workload = [{ mix = { get = 1 } }]\nassertions = { max_write_pause = 1 }".into(),
            "that writes",
        ),
    ] {
        let mistake = format!("{:#}", parse(&text).unwrap_err());
        assert!(mistake.contains(cause), "{text}: {mistake}");
    }
}
