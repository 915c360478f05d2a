//! The addresses that a peer gives out when it is told none.

use crate::internet::Internet;
use crate::support::KIB;

/// Sets two hosts up by a script, in which `$N` is 1 or 2. The second must then be able to join the
/// first. Gives the first one's addresses.
async fn addresses_after(script: &str) -> Option<Vec<String>> {
    let mut internet = Internet::new("a test of addresses")?;
    for (host, number) in [("a", 1), ("b", 2)] {
        internet.add_bare(host);
        internet.shell(host, &format!("N={number}; {script}"));
    }
    internet.start("a", &["--init"]).await;
    internet.join("b", "a", &[]).await;
    internet.share(("a", "b"), 2, KIB).await;
    let peers = internet.until_whole("b").await.status.peers;
    Some(peers.into_iter().find(|peer| peer.name == "a").unwrap().addresses)
}

#[tokio::test]
async fn hosts_with_only_ipv6_form_a_cluster() {
    let script = "ip address add fd00:5::$N/64 dev eth0 nodad";
    let Some(addresses) = addresses_after(script).await else { return };
    assert!(addresses.len() == 1 && addresses[0].starts_with("/ip6/fd00:5::1/"), "{addresses:?}");
}

#[tokio::test]
async fn the_lan_comes_before_any_number_of_container_bridges() {
    let script = "ip address add 192.168.77.$N/24 dev eth0
        for k in $(seq 17 28); do
            ip link add br-$k up type bridge; ip address add 172.$k.0.1/16 dev br-$k
        done";
    let Some(addresses) = addresses_after(script).await else { return };
    assert!(addresses[0].starts_with("/ip4/192.168.77.1/"), "{addresses:?}");
}

#[tokio::test]
async fn on_a_point_to_point_link_a_peer_gives_its_own_end() {
    let script = "ip address add 10.8.0.$N peer 10.8.0.$((3 - N)) dev eth0";
    let Some(addresses) = addresses_after(script).await else { return };
    assert!(addresses.len() == 1 && addresses[0].starts_with("/ip4/10.8.0.1/"), "{addresses:?}");
}
