//! Writes a frame to a peer: at once if it is small or urgent, and otherwise at the link's pace.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::PeerId;
use strew_protocol::calls::Lane;
use strew_protocol::calls::peer::Ping;
use strew_protocol::frame::Frame;
use strew_protocol::limits::KIB;
use tokio::io::AsyncWrite;
use tokio::sync::{SemaphorePermit, oneshot};
use tokio::time::Instant;

use super::frames::head_of;
use super::pacer::{Pacer, Probe};
use super::uplink::Uplink;
use super::{FrameWriter, Net};

/// Past this, a frame about the catalog is bulk data too, as a long listing is.
const SMALL_BYTES: usize = 16 * KIB;
const FLUSH_PATIENCE: Duration = Duration::from_millis(100);
/// Long, since a dead link is found by its silence and not by this.
const PROBE_TIMEOUT: Duration = Duration::from_secs(30);

impl Net {
    /// Waits until the uplink's cap leaves room to write so many bytes to a peer. Keep the result
    /// until that call has ended.
    pub async fn admit_write(&self, peer: PeerId, bytes: usize) -> Option<SemaphorePermit<'_>> {
        self.uplink_to(peer).filter(|_| bytes > 0)?.admit(bytes).await
    }

    /// Some of the frame may stay in the writer until that is flushed.
    pub(super) async fn write_frame(
        &self,
        writer: &mut FrameWriter<impl AsyncWrite + Unpin>,
        (peer, lane): (PeerId, Lane),
        frame: &Frame,
    ) -> io::Result<()> {
        let uplink = self.uplink_to(peer);
        let bytes = frame.message.len() + frame.payload.len();
        if lane == Lane::Urgent || frame.payload.is_empty() && bytes <= SMALL_BYTES {
            uplink.iter().for_each(|uplink| uplink.charge(bytes));
            return writer.write(frame, true).await;
        }
        let pacer = self.pacer(peer);
        let burst = uplink.map_or(usize::MAX, Uplink::burst_bytes);
        writer.write_bytes(&head_of(frame)?).await?;
        for mut rest in [&frame.message[..], &frame.payload[..]] {
            while !rest.is_empty() {
                let admitted = pacer.admit(rest.len().min(burst));
                if let Some(count) = admitted {
                    if let Some(uplink) = uplink {
                        writer.flush().await?;
                        uplink.spend(lane, count).await;
                    }
                    writer.write_bytes(&rest[..count]).await?;
                    rest = &rest[count..];
                }
                if let Some(probe) = pacer.due_probe() {
                    let _until_flushed = self.probe(peer, pacer.clone(), probe);
                    writer.flush().await?;
                }
                if admitted.is_none() {
                    writer.flush().await?;
                    pacer.room().await;
                }
            }
        }
        Ok(())
    }

    /// Pings the peer once the guard is dropped. The ping must follow the data, but must also go if
    /// the writer is stuck.
    fn probe(&self, peer: PeerId, pacer: Arc<Pacer>, probe: Probe) -> oneshot::Sender<()> {
        let (guard, dropped) = oneshot::channel();
        let Some(net) = self.this.upgrade() else { return guard };
        self.spawn(async move {
            drop(tokio::time::timeout(FLUSH_PATIENCE, dropped).await);
            let began = Instant::now();
            let answer = net.call(peer, &Ping {}, PROBE_TIMEOUT).await;
            pacer.probed(probe, answer.ok().map(|_| began.elapsed()));
        });
        guard
    }

    fn pacer(&self, peer: PeerId) -> Arc<Pacer> {
        let new = || Arc::new(Pacer::new(self.round_trip(peer)));
        self.pacers.lock().entry(peer).or_insert_with(new).clone()
    }

    fn uplink_to(&self, peer: PeerId) -> Option<&Uplink> {
        self.uplink.as_ref().filter(|_| self.registry().zone_of(peer) != Some(self.cluster.zone()))
    }
}
