//! Multipart uploads that stay open through the faults, and must then finish whole.

use std::time::Duration;

use strew_node::{Bucket, Bytes, Error, Result, UploadId};

use super::scenario::Workload;
use super::workload::content;
use super::{Rule, Violation};

const PATIENCE: Duration = Duration::from_secs(180);
/// All but the last are sent before the faults.
const PIECES: u16 = 3;
/// Large enough to be a file of its own on a holder.
const PIECE_BYTES: usize = 100 << 10;
/// What an upload may live beyond the duration. A clock's random step is longer.
const LIFETIME_MARGIN: Duration = Duration::from_secs(2 * 3600);

pub struct OpenUpload {
    key: String,
    id: UploadId,
    bytes: Bytes,
}

impl OpenUpload {
    pub async fn begin(
        bucket: &Bucket,
        number: usize,
        workload: &Workload,
        duration: Duration,
    ) -> Result<Self> {
        let bucket = bucket.with_timeout(PATIENCE);
        let key = format!("upload{number}");
        let request = bucket.put(&key, "").policy(workload.policy.0).strategy(workload.strategy);
        let id = request.in_pieces(duration + LIFETIME_MARGIN).await?.id;
        let bytes = content(number as u64, u64::from(PIECES) * PIECE_BYTES as u64);
        let open = Self { key, id, bytes };
        for piece in 1..PIECES {
            bucket.upload(&open.key, id)?.put(piece, open.piece(piece)).await?;
        }
        Ok(open)
    }

    /// Sends the last piece, finishes, reads the object back, and deletes it.
    pub async fn finish(self, bucket: &Bucket) -> Result<(), Violation> {
        let bucket = bucket.with_timeout(PATIENCE);
        let finishing = async {
            let upload = bucket.upload(&self.key, self.id)?;
            upload.put(PIECES, self.piece(PIECES)).await?;
            upload.finish(&upload.pieces(0, PIECES).await?.pieces).await?;
            let read = bucket.get(&self.key).await?.bytes().await?;
            bucket.delete(&self.key).await?;
            Ok(read)
        };
        judge(&self.key, &self.bytes, finishing.await)
    }

    fn piece(&self, number: u16) -> Bytes {
        let end = usize::from(number) * PIECE_BYTES;
        self.bytes.slice(end - PIECE_BYTES..end)
    }
}

fn judge(key: &str, sent: &Bytes, read: Result<Bytes, Error>) -> Result<(), Violation> {
    match read {
        Ok(read) if read == sent => Ok(()),
        Ok(read) => Err(Rule::WrongBytes.broken(format!(
            "{key} was sent in pieces of {} bytes in all, and came back as {} other bytes",
            sent.len(),
            read.len()
        ))),
        Err(error) => {
            Err(Rule::LostWrite.broken(error.context(format!("{key} cannot be finished and read"))))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upload_that_is_gone_or_short_is_caught() {
        let sent = content(1, 300);
        let rule = |read| judge("u", &sent, read).err().map(|violation| violation.rule);
        assert_eq!(rule(Ok(sent.clone())), None);
        assert_eq!(rule(Ok(sent.slice(100..))), Some(Rule::WrongBytes));
        assert_eq!(rule(Err(Error::not_found("no such upload"))), Some(Rule::LostWrite));
    }
}
