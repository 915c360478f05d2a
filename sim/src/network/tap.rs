//! Notes which machine sends each marked object to which, so that a study can tell who served a read.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

const SIGN: &[u8; 8] = b"\xfeTAPPED\xfe";

type MachineName = Arc<str>;

/// By mark and receiver, the first sender.
#[derive(Debug, Default)]
pub struct Tap(Mutex<BTreeMap<(u64, MachineName), MachineName>>);

impl Tap {
    /// What an object must begin with.
    pub fn marked(mark: u64) -> Vec<u8> {
        [*SIGN, mark.to_be_bytes()].concat()
    }

    pub fn first_sender(&self, mark: u64, receiver: &str) -> Option<Arc<str>> {
        self.0.lock().get(&(mark, receiver.into())).cloned()
    }

    pub(super) fn inspect(&self, [from, to]: &[Arc<str>; 2], packet: &[u8]) {
        for marked in packet.windows(2 * SIGN.len()).filter_map(|bytes| bytes.strip_prefix(SIGN)) {
            let mark = marked.try_into().map_or(0, u64::from_be_bytes);
            self.0.lock().entry((mark, to.clone())).or_insert_with(|| from.clone());
        }
    }
}
