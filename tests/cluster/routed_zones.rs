//! The scenario of three zones, with every check of the harness, and a home router before each zone.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use strew_netsim::Peer;
use strew_netsim::harness::{Condition, Programs, Wiring, run_wired};
use strew_node::Result;

use crate::internet::{Internet, Nat};
use crate::scenarios::shipped;
use crate::support::STREW;

const ZONES: [(&str, Nat); 3] =
    [("north", Nat::Cone), ("south", Nat::Cone), ("west", Nat::Symmetric)];
/// The one peer that can be dialled from outside its zone, through a forwarded port.
const FOUNDER: &str = "north1";

/// Each router is named as its zone.
struct Routers {
    internet: Internet,
    /// What each router does with packets from each other one.
    conditions: Mutex<BTreeMap<(String, String), Condition>>,
}

fn zone_of(peer: &str) -> &str {
    peer.trim_end_matches(char::is_numeric)
}

impl Wiring for Routers {
    fn attach(&self, peer: &mut Peer) -> Result<()> {
        peer.set_program(self.internet.strew_on(&peer.name));
        peer.options.retain(|option| !option.starts_with("--listen"));
        if peer.name == FOUNDER {
            let advertise = format!("--advertise={}", self.internet.public_address("north"));
            peer.options.extend(["--listen=0.0.0.0:7400".into(), advertise]);
        }
        Ok(())
    }

    /// A stall drops packets, which TCP sends again. A cut also makes the router forget its connections.
    fn set(&self, from: &str, to: &str, condition: Condition) -> Result<()> {
        let (from, to) = (zone_of(from), zone_of(to));
        let before = self.conditions.lock().unwrap().insert((from.into(), to.into()), condition);
        if from == to || before.unwrap_or_default() == condition {
            return Ok(());
        }
        let address = self.internet.public_address(from);
        let change = if condition == Condition::Open { "delete" } else { "add" };
        self.internet.shell(to, &format!("nft {change} element ip faults cut '{{ {address} }}'"));
        if condition == Condition::Cut {
            // It fails if there was nothing to forget.
            self.internet.shell(to, &format!("conntrack -D --reply-src {address} || true"));
        }
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn three_zones_behind_routers_write_and_follow_through_cut_uplinks() {
    let Some(mut internet) = Internet::new("a test of NAT") else { return };
    for (zone, nat) in ZONES {
        internet.add_router(zone, nat);
        internet.impair(zone, Duration::from_millis(20), 0.0);
        let table = "set cut { type ipv4_addr; };
            chain arriving { type filter hook prerouting priority -300; ip saddr @cut drop; };";
        internet.shell(zone, &format!("nft 'table ip faults {{ {table} }}'"));
        (1..=4).for_each(|number| internet.add_behind(zone, &format!("{zone}{number}")));
    }
    let inside = internet.home_address(FOUNDER);
    let rule =
        format!("nft add rule ip home forwarded iifname eth0 tcp dport 7400 dnat to {inside}");
    internet.shell("north", &rule);

    let routers = Routers { internet, conditions: Mutex::default() };
    let (scenario, programs) = (shipped("three-zones"), Programs::new(STREW));
    let out = tempfile::tempdir().unwrap();
    let outcome = run_wired(&scenario, 1, &programs, Some(&routers), out.path()).await.unwrap();
    assert!(outcome.passed, "{:#?}\nsee {}", outcome.violations, out.keep().display());
    assert!(outcome.faults.len() >= 2);
}
