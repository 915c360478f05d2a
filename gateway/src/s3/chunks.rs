//! Decodes an aws-chunked body as it passes, however long its chunks are.
//!
//! A chunk's bytes go on before its signature can be checked. A wrong one ends the stream in an error,
//! and so nothing is stored.

use std::io;

use futures::Stream;
use hyper::HeaderMap;
use hyper::header::HeaderName;
use s3s::{S3Error, S3Result, s3_error};
use sha2::{Digest, Sha256};
use strew_node::Bytes;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use tokio_util::io::StreamReader;

use super::signing::v4::ChunkSigner;

const MAX_LINE_BYTES: u64 = 1024;
const MAX_TRAILER_BYTES: u64 = 4096;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

/// `keep` is given the headers that follow the last chunk.
pub fn decoded(
    body: impl Stream<Item = io::Result<Bytes>> + Send + Unpin,
    signer: Option<ChunkSigner>,
    keep: impl FnOnce(HeaderMap) + Send,
) -> impl Stream<Item = S3Result<Bytes>> + Send {
    let decoder = Decoder {
        body: StreamReader::new(body),
        signer,
        left: 0,
        hash: Sha256::new(),
        signature: String::new(),
    };
    futures::stream::try_unfold((decoder, keep), |(mut decoder, keep)| async move {
        if decoder.left == 0 && !decoder.begin_chunk().await? {
            keep(decoder.trailer().await?);
            return Ok(None);
        }
        Ok(Some((decoder.read().await?, (decoder, keep))))
    })
}

struct Decoder<R> {
    body: R,
    signer: Option<ChunkSigner>,
    /// These are of the chunk that is being read.
    left: u64,
    hash: Sha256,
    signature: String,
}

impl<R: AsyncBufRead + Unpin> Decoder<R> {
    /// False for the empty chunk that ends the body.
    async fn begin_chunk(&mut self) -> S3Result<bool> {
        let line = self.line().await?;
        let (size, extension) = line.split_once(';').unwrap_or((&line, ""));
        self.left = u64::from_str_radix(size, 16)
            .map_err(|_| s3_error!(IncompleteBody, "a chunk does not begin with its size"))?;
        self.signature = extension.trim_start_matches("chunk-signature=").to_owned();
        if self.left == 0 {
            self.check_signature()?;
        }
        Ok(self.left > 0)
    }

    async fn read(&mut self) -> S3Result<Bytes> {
        let ready = self.body.fill_buf().await.map_err(cut)?;
        let count = ready.len().min(usize::try_from(self.left).unwrap_or(usize::MAX));
        if count == 0 {
            return Err(cut(()));
        }
        let bytes = Bytes::copy_from_slice(&ready[..count]);
        self.body.consume(count);
        self.left -= count as u64;
        if self.signer.is_some() {
            self.hash.update(&bytes);
        }
        if self.left == 0 {
            self.check_signature()?;
            if !self.line().await?.is_empty() {
                return Err(s3_error!(IncompleteBody, "a chunk is longer than its size"));
            }
        }
        Ok(bytes)
    }

    fn check_signature(&mut self) -> S3Result {
        let hash = self.hash.finalize_reset();
        self.signer.as_mut().map_or(Ok(()), |signer| signer.check_chunk(&hash, &self.signature))
    }

    async fn line(&mut self) -> S3Result<String> {
        let mut line = Vec::new();
        (&mut self.body).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await.map_err(cut)?;
        Ok(String::from_utf8_lossy(line.strip_suffix(b"\r\n").ok_or_else(|| cut(()))?).into())
    }

    async fn trailer(&mut self) -> S3Result<HeaderMap> {
        let malformed = || s3_error!(InvalidRequest, "what follows the last chunk is no trailer");
        let mut text = String::new();
        let mut rest = (&mut self.body).take(MAX_TRAILER_BYTES);
        rest.read_to_string(&mut text)
            .await
            .ok()
            .filter(|_| rest.limit() > 0)
            .ok_or_else(malformed)?;
        let (mut headers, mut signed, mut signature) = (HeaderMap::new(), String::new(), "");
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (name, value) = line.split_once(':').ok_or_else(malformed)?;
            let (name, value) =
                (HeaderName::try_from(name).map_err(|_| malformed())?, value.trim());
            if name == TRAILER_SIGNATURE {
                signature = value;
            } else {
                signed += &format!("{name}:{value}\n");
                headers.insert(name, value.parse().map_err(|_| malformed())?);
            }
        }
        if let Some(signer) = self.signer.as_mut().filter(|_| !headers.is_empty()) {
            signer.check_trailer(&signed, signature)?;
        }
        Ok(headers)
    }
}

fn cut<T>(_cause: T) -> S3Error {
    s3_error!(IncompleteBody, "the chunked body ends before its last chunk")
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;
    use crate::s3::signing::v4::tests::chunk_signer;

    /// The bytes and the trailer, or the error's code.
    fn decode(body: &str, signer: Option<ChunkSigner>) -> Result<(String, HeaderMap), String> {
        let pieces = body.as_bytes().chunks(1000).map(|piece| Ok(Bytes::copy_from_slice(piece)));
        let mut trailer = HeaderMap::new();
        let bytes = decoded(futures::stream::iter(pieces), signer, |headers| trailer = headers);
        let bytes = futures::executor::block_on(bytes.try_collect::<Vec<_>>());
        let bytes = bytes.map_err(|error| error.code().as_str().to_owned())?.concat();
        Ok((String::from_utf8(bytes).unwrap(), trailer))
    }

    #[test]
    fn an_unsigned_body_gives_its_bytes_and_its_trailer_unless_it_is_cut_anywhere() {
        let body = "3\r\na\nc\r\n1\r\nd\r\n0\r\n";
        let (bytes, trailer) =
            decode(&format!("{body}x-amz-checksum-crc32:AA==\r\n\r\n"), None).unwrap();
        assert_eq!((&*bytes, trailer["x-amz-checksum-crc32"].to_str().unwrap()), ("a\ncd", "AA=="));
        for end in 0..body.len() {
            assert_eq!(decode(&body[..end], None).unwrap_err(), "IncompleteBody");
        }
    }

    /// The example in AWS's "Signature calculations for trailing headers (chunked uploads)".
    #[test]
    fn every_chunk_and_the_trailer_are_held_to_their_signatures() {
        let signer = || {
            Some(chunk_signer("106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"))
        };
        let chunk = |size: usize, signature| {
            format!("{size:x};chunk-signature={signature}\r\n{}\r\n", "a".repeat(size))
        };
        let first =
            chunk(65536, "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2");
        let second =
            chunk(1024, "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7");
        let end = "0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992\r\n\
            x-amz-checksum-crc32c:sOO8/Q==\r\n\
            x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n";
        let body = format!("{first}{second}{end}");
        assert_eq!(decode(&body, signer()).unwrap().0.len(), 66560);
        let forged =
            [body.replacen("aaa", "aba", 1), format!("{first}{end}"), body.replace("sOO8", "AAAA")];
        for body in forged {
            assert_eq!(decode(&body, signer()).unwrap_err(), "SignatureDoesNotMatch");
        }
    }
}
