//! s3s holds each chunk of an aws-chunked body in memory, however long it is. So a long one is cut
//! up on its way there or, if it is signed and cannot be, refused.

use std::io;

use futures::Stream;
use strew_node::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt};
use tokio_util::io::StreamReader;

const MAX_SIGNED_CHUNK_BYTES: u64 = 8 << 20;
const MAX_LINE_BYTES: u64 = 1024;
const CUT_BYTES: u64 = 256 << 10;

enum At {
    Line,
    /// Within an unsigned chunk, with this much to come.
    Cutting(u64),
    /// With this much to pass on as it is.
    Passing(u64),
}

/// `announced` is the length of all the chunks together.
pub fn bounded(
    body: impl Stream<Item = io::Result<Bytes>> + Send + Unpin,
    announced: u64,
) -> impl Stream<Item = io::Result<Bytes>> + Send {
    futures::stream::try_unfold(
        (StreamReader::new(body), At::Line),
        move |(mut body, at)| async move {
            let mut bytes = Vec::new();
            let next = match at {
                At::Line => {
                    if (&mut body).take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes).await? == 0 {
                        return Ok(None);
                    }
                    let next = after_line(&bytes, announced)?;
                    if matches!(next, At::Cutting(_)) {
                        bytes.clear();
                    }
                    next
                }
                At::Cutting(left) => {
                    let count = left.min(CUT_BYTES);
                    bytes.extend(format!("{count:x}\r\n").bytes());
                    let start = bytes.len();
                    bytes.resize(start + count as usize, 0);
                    body.read_exact(&mut bytes[start..]).await?;
                    // The last cut ends with the chunk's own line end.
                    if count == left {
                        At::Passing(2)
                    } else {
                        bytes.extend(b"\r\n");
                        At::Cutting(left - count)
                    }
                }
                At::Passing(left) => {
                    match (&mut body).take(left.min(CUT_BYTES)).read_to_end(&mut bytes).await?
                        as u64
                    {
                        0 => return Ok(None),
                        count if count == left => At::Line,
                        count => At::Passing(left - count),
                    }
                }
            };
            Ok(Some((bytes.into(), (body, next))))
        },
    )
}

fn after_line(line: &[u8], announced: u64) -> io::Result<At> {
    let line = std::str::from_utf8(line)
        .ok()
        .and_then(|line| line.strip_suffix("\r\n"))
        .unwrap_or_default();
    let (size, is_signed) = line.split_once(';').map_or((line, false), |(size, _)| (size, true));
    // s3s reads eight digits, and must find the same size.
    let is_plain = size.len() <= 8 && size.bytes().all(|digit| digit.is_ascii_hexdigit());
    match u64::from_str_radix(if is_plain { size } else { "" }, 16) {
        Ok(0) => Ok(At::Passing(u64::MAX)),
        Ok(size) if !is_signed => Ok(At::Cutting(size)),
        Ok(size) if size > announced => {
            Err(io::Error::new(io::ErrorKind::InvalidData, "a chunk is longer than its body"))
        }
        Ok(size @ ..=MAX_SIGNED_CHUNK_BYTES) => Ok(At::Passing(size + 2)),
        Ok(_) => {
            Err(io::Error::new(io::ErrorKind::InvalidData, "a signed chunk may have 8 MiB at most"))
        }
        Err(_) => {
            Err(io::Error::new(io::ErrorKind::InvalidData, "a chunk does not begin with its size"))
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    fn through(body: &[u8]) -> io::Result<Vec<u8>> {
        let pieces = body.chunks(1000).map(|piece| Ok(Bytes::copy_from_slice(piece)));
        let passed = bounded(futures::stream::iter(pieces), 1 << 24).try_collect::<Vec<_>>();
        futures::executor::block_on(passed).map(|pieces| pieces.concat())
    }

    #[test]
    fn a_long_unsigned_chunk_is_cut_and_its_trailer_kept() {
        let (cut, end) =
            ("a".repeat(CUT_BYTES as usize), "0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n");
        let passed =
            through(format!("{:x}\r\n{cut}bc\r\n{end}", CUT_BYTES + 2).as_bytes()).unwrap();
        assert!(passed == format!("{CUT_BYTES:x}\r\n{cut}\r\n2\r\nbc\r\n{end}").as_bytes());
    }

    #[test]
    fn a_signed_chunk_passes_untouched_unless_it_is_too_long() {
        let body = b"3;chunk-signature=ab\r\na\nc\r\n0;chunk-signature=cd\r\n\r\n";
        assert_eq!(through(body).unwrap(), body);
        assert!(through(b"00000001000;chunk-signature=ab\r\n").is_err());
        assert!(
            through(b"1000001;chunk-signature=ab\r\n")
                .unwrap_err()
                .to_string()
                .contains("its body")
        );
        assert!(
            through(b"800001;chunk-signature=ab\r\n").unwrap_err().to_string().contains("8 MiB")
        );
    }
}
