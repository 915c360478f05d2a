//! A fleet that mixes release 0.1 with this one.

use strew_netsim::harness::{Programs, run_with};

use crate::scenarios::shipped;
use crate::support::{STREW, old_release};

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_upgrade_under_load_breaks_no_promise() {
    let Some(old) = old_release("a_rolling_upgrade_under_load_breaks_no_promise") else { return };
    let programs = Programs::new(STREW).with_old(old);
    let out = tempfile::tempdir().unwrap();
    let outcome = run_with(&shipped("upgrade"), 1, &programs, out.path()).await.unwrap();
    assert!(outcome.passed, "{:#?}\nsee {}", outcome.violations, out.keep().display());
}
