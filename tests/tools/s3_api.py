"""Holds a gateway to the S3 reference, through boto3 at its defaults and through raw requests.

The cluster tests run it, with the endpoint and a key in the AWS_* variables.
"""

import base64
import hashlib
import http.client
import os
import socket
import unittest
import urllib.parse
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import boto3
from botocore.auth import S3SigV4QueryAuth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

ENDPOINT = os.environ["AWS_ENDPOINT_URL"]
HOST = urllib.parse.urlsplit(ENDPOINT).netloc
MIB = 1 << 20
FIVE = os.urandom(5 * MIB)
KEY = Credentials(os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"])
S3: Any = boto3.client("s3")
V4: Any = boto3.client("s3", config=Config(signature_version="s3v4"))


def b64(digest: bytes) -> str:
    return base64.b64encode(digest).decode()


def crc32(data: bytes) -> str:
    return b64(zlib.crc32(data).to_bytes(4, "big"))


def etag(data: bytes) -> str:
    return f'"{hashlib.md5(data).hexdigest()}"'


def exchange(
    method: str, url: str, body: Any = b"", headers: dict[str, Any] | None = None
) -> tuple[int, bytes, http.client.HTTPMessage]:
    connection = http.client.HTTPConnection(urllib.parse.urlsplit(url).netloc)
    connection.request(method, "/" + url.split("/", 3)[3], body, headers or {})
    response = connection.getresponse()
    answer = response.status, response.read(), response.headers
    connection.close()
    return answer


def send(
    method: str, url: str, body: Any = b"", headers: dict[str, Any] | None = None
) -> tuple[int, bytes]:
    return exchange(method, url, body, headers)[:2]


def client(variable: str, **options: Any) -> Any:
    """One with the key that a variable has, as ACCESS:SECRET."""
    access, secret = os.environ[variable].split(":")
    return boto3.client("s3", aws_access_key_id=access, aws_secret_access_key=secret, **options)


def signed(method: str, url: str, headers: dict[str, str]) -> dict[str, str]:
    request = AWSRequest(method, url, {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD", **headers})
    SigV4Auth(KEY, "s3", "us-east-1").add_auth(request)
    return dict(request.headers.items())


class InBucket(unittest.TestCase):
    def setUp(self) -> None:
        self.bucket = f"test-{uuid.uuid4()}"
        self.at = {"Bucket": self.bucket, "Key": "k"}
        self.url = f"{ENDPOINT}/{self.bucket}/k"
        S3.create_bucket(Bucket=self.bucket)

    def put(self, key: str = "k", body: bytes = b"0123456789", **options: Any) -> Any:
        return S3.put_object(Bucket=self.bucket, Key=key, Body=body, **options)

    def read(self, key: str = "k", **options: Any) -> Any:
        return S3.get_object(Bucket=self.bucket, Key=key, **options)["Body"].read()

    def keys(self) -> list[str]:
        return [
            entry["Key"] for entry in S3.list_objects_v2(Bucket=self.bucket).get("Contents", [])
        ]

    @contextmanager
    def fails(self, code: str, status: int) -> Iterator[None]:
        with self.assertRaises(ClientError) as caught:
            yield
        response = caught.exception.response
        got = response["Error"]["Code"], response["ResponseMetadata"]["HTTPStatusCode"]
        self.assertEqual(got, (code, status), response["Error"])

    def refused(self, answer: tuple[int, bytes], code: str, status: int) -> None:
        self.assertIn(f"<Code>{code}</Code>".encode(), answer[1])
        self.assertEqual(answer[0], status)


class Buckets(InBucket):
    def test_a_bucket_is_made_listed_and_removed_only_when_empty(self) -> None:
        listed = S3.list_buckets(Prefix=self.bucket)["Buckets"]
        self.assertEqual([bucket["Name"] for bucket in listed], [self.bucket])
        self.assertGreater(listed[0]["CreationDate"].year, 2000)
        self.assertIsNone(S3.get_bucket_location(Bucket=self.bucket)["LocationConstraint"])
        self.put()
        with self.fails("BucketNotEmpty", 409):
            S3.delete_bucket(Bucket=self.bucket)
        S3.delete_object(**self.at)
        S3.delete_object(**self.at)
        S3.delete_bucket(Bucket=self.bucket)
        with self.fails("404", 404):
            S3.head_bucket(Bucket=self.bucket)
        for call in S3.put_object, S3.get_object, S3.delete_object, S3.create_multipart_upload:
            with self.fails("NoSuchBucket", 404):
                call(**self.at)
        for call in S3.list_objects, S3.delete_bucket, S3.list_multipart_uploads:
            with self.fails("NoSuchBucket", 404):
                call(Bucket=self.bucket)

    def test_any_region_works(self) -> None:
        elsewhere: Any = boto3.client("s3", region_name="barn")
        with self.fails("BucketAlreadyOwnedByYou", 409):
            elsewhere.create_bucket(Bucket=self.bucket)
        elsewhere.put_object(**self.at, Body=b"x")
        self.assertEqual(self.read(), b"x")

    def test_what_is_lacking_is_refused(self) -> None:
        options: Any
        for options in (
            {"ServerSideEncryption": "AES256"},
            {"ServerSideEncryption": "aws:kms"},
            {"ACL": "public-read-write"},
            {"GrantRead": "id=other"},
        ):
            with self.fails("NotImplemented", 501):
                self.put(**options)
        with self.fails("InvalidStorageClass", 400):
            self.put(StorageClass="GLACIER")
        with self.fails("NoSuchBucketPolicy", 404):
            S3.get_bucket_policy(Bucket=self.bucket)
        self.assertEqual(self.keys(), [])
        self.put(ACL="private")
        with self.fails("InvalidArgument", 400):
            S3.delete_object(**self.at, VersionId="7")
        self.assertEqual(S3.get_object_acl(**self.at)["Grants"][0]["Permission"], "FULL_CONTROL")
        self.assertNotIn("Status", S3.get_bucket_versioning(Bucket=self.bucket))


class Objects(InBucket):
    def test_headers_metadata_and_tags_come_back(self) -> None:
        headers: dict[str, Any] = {
            "CacheControl": "max-age=9",
            "ContentDisposition": 'attachment; filename="a"',
            "ContentEncoding": "gzip",
            "ContentLanguage": "en",
            "ContentType": "text/plain; charset=utf-8",
            "Metadata": {"lane": "2", "empty": ""},
        }
        self.assertEqual(self.put(Tagging="a=1&b%20c=", **headers)["ETag"], etag(b"0123456789"))
        got = S3.head_object(**self.at)
        self.assertEqual({name: got[name] for name in headers}, headers)
        got = S3.get_object(**self.at, ResponseContentType="image/png")
        self.assertEqual((got["ContentType"], got["TagCount"]), ("image/png", 2))
        tags = [{"Key": "a", "Value": "1"}, {"Key": "b c", "Value": ""}]
        self.assertEqual(S3.get_object_tagging(**self.at)["TagSet"], tags)
        S3.put_object_tagging(**self.at, Tagging={"TagSet": tags[:1]})
        with self.fails("InvalidTag", 400):
            S3.put_object_tagging(**self.at, Tagging={"TagSet": tags + tags})
        self.assertEqual(S3.get_object_tagging(**self.at)["TagSet"], tags[:1])
        S3.delete_object_tagging(**self.at)
        self.assertEqual(S3.get_object_tagging(**self.at)["TagSet"], [])
        with self.fails("MetadataTooLarge", 400):
            self.put(Metadata={"big": "x" * 9000})

    def test_ranges(self) -> None:
        self.put()
        for asked, expected in ("2-4", b"234"), ("8-", b"89"), ("-3", b"789"), ("9-99", b"9"):
            self.assertEqual(self.read(Range=f"bytes={asked}"), expected)
        got = S3.head_object(**self.at, Range="bytes=2-4")
        self.assertEqual(
            (got["ResponseMetadata"]["HTTPStatusCode"], got["ContentLength"]), (206, 3)
        )
        self.put("empty", b"")
        self.assertEqual(self.read("empty"), b"")
        for key in "k", "empty":
            with self.fails("InvalidRange", 416):
                self.read(key, Range="bytes=10-")

    def test_conditional_reads(self) -> None:
        tag, when = self.put()["ETag"], S3.head_object(**self.at)["LastModified"]
        before = when - timedelta(seconds=1)
        self.assertTrue(self.read(IfMatch=tag, IfUnmodifiedSince=before))
        self.assertTrue(self.read(IfNoneMatch='"other"', IfModifiedSince=when))
        for unchanged in {"IfNoneMatch": tag}, {"IfModifiedSince": when}:
            with self.fails("304", 304):
                self.read(**unchanged)
        for failed in {"IfMatch": '"other"'}, {"IfUnmodifiedSince": before}:
            with self.fails("PreconditionFailed", 412):
                self.read(**failed)

    def test_conditional_writes_and_deletes(self) -> None:
        with self.fails("NoSuchKey", 404):
            self.put(IfMatch='"none"')
        first = self.put(IfNoneMatch="*")["ETag"]
        second = self.put(body=b"second", IfMatch=first)["ETag"]
        for condition in {"IfNoneMatch": "*"}, {"IfMatch": first}:
            with self.fails("PreconditionFailed", 412):
                self.put(body=FIVE, **condition)
        with self.fails("PreconditionFailed", 412):
            S3.delete_object(**self.at, IfMatch=first)
        self.assertEqual(self.read(), b"second")
        S3.delete_object(**self.at, IfMatch=second)
        with self.fails("NoSuchKey", 404):
            self.read()

    def test_copies(self) -> None:
        tag = self.put("a b+é", ContentType="a/b", Metadata={"x": "1"}, Tagging="t=1")["ETag"]
        source = {"Bucket": self.bucket, "Key": "a b+é"}
        S3.copy_object(**self.at, CopySource=source, CopySourceIfMatch=tag)
        got = S3.get_object(**self.at)
        self.assertEqual(
            (got["ETag"], got["ContentType"], got["Metadata"], got["TagCount"]),
            (tag, "a/b", {"x": "1"}, 1),
        )
        with self.fails("PreconditionFailed", 412):
            S3.copy_object(**self.at, CopySource=source, CopySourceIfNoneMatch=tag)
        with self.fails("InvalidRequest", 400):
            S3.copy_object(**self.at, CopySource=self.at)
        with self.assertRaises(ClientError) as caught:
            S3.copy_object(**self.at, CopySource="no-such-bucket/k")
        self.assertEqual(caught.exception.response["Error"]["BucketName"], "no-such-bucket")
        S3.copy_object(
            **self.at, CopySource=self.at, MetadataDirective="REPLACE", Metadata={"y": "2"}
        )
        self.assertEqual(S3.head_object(**self.at)["Metadata"], {"y": "2"})
        self.assertEqual(self.read(), b"0123456789")

    def test_odd_keys_are_kept_listed_and_deleted_exactly(self) -> None:
        odd = [" ", " a ", "%2F", "+", "/", "//a", "<&>", "?#", "a\nb", "a\rb", "a/../b", "é" * 512]
        for key in odd:
            self.put(key, key.encode())
        self.put("a")
        self.assertEqual(self.keys(), sorted([*odd, "a"], key=str.encode))
        self.assertEqual([self.read(key).decode() for key in odd], odd)
        batch = {"Objects": [{"Key": key} for key in [*odd, "missing"]]}
        deleted = S3.delete_objects(Bucket=self.bucket, Delete=batch)["Deleted"]
        self.assertEqual(self.keys(), ["a"])
        self.assertEqual([entry["Key"] for entry in deleted], [*odd, "missing"])

    def test_a_header_sets_the_policy(self) -> None:
        def reliability_under(headers: dict[str, str]) -> float:
            self.assertEqual(send("PUT", self.url, b"x", signed("PUT", self.url, headers))[0], 200)
            answer = S3.head_object(**self.at)["ResponseMetadata"]["HTTPHeaders"]
            return float(answer["x-strew-reliability"])

        self.assertGreater(reliability_under({}), 0.999)
        for name in "x-strew-reliability", "x-amz-meta-strew-reliability":
            self.assertLess(reliability_under({name: "90%"}), 0.999)
        for value, code in ("0.99999999", "InvalidRequest"), ("high", "InvalidArgument"):
            headers = signed("PUT", self.url, {"x-strew-reliability": value})
            self.refused(send("PUT", self.url, b"x", headers), code, 400)


class Listings(InBucket):
    def test_every_page_size_gives_the_same_entries(self) -> None:
        for key in "a", "b/1", "b/2/x", "b0", "c d/", "c d/1", "e":
            self.put(key)
        for listing, entries in (
            ("list_objects", "Contents"),
            ("list_objects_v2", "Contents"),
            ("list_object_versions", "Versions"),
        ):
            for size in 1, 2, 5:
                paginator = S3.get_paginator(listing)
                pages = list(paginator.paginate(Bucket=self.bucket, Delimiter="/", MaxKeys=size))
                keys = [entry["Key"] for page in pages for entry in page.get(entries, [])]
                folders = [f["Prefix"] for page in pages for f in page.get("CommonPrefixes", [])]
                self.assertEqual((keys, folders), (["a", "b0", "e"], ["b/", "c d/"]))
                self.assertEqual(len(pages), -(-5 // size))
        page = S3.list_objects_v2(Bucket=self.bucket, Prefix="b/", Delimiter="2", StartAfter="b/1")
        self.assertEqual((page["KeyCount"], page["CommonPrefixes"]), (1, [{"Prefix": "b/2"}]))
        self.assertFalse(S3.list_objects(Bucket=self.bucket, MaxKeys=0)["IsTruncated"])
        version = S3.list_object_versions(Bucket=self.bucket)["Versions"][0]
        self.assertEqual((version["VersionId"], version["IsLatest"]), ("null", True))
        with self.fails("InvalidArgument", 400):
            S3.list_objects_v2(Bucket=self.bucket, ContinuationToken="!")

    def test_uploads_page_by_key_and_age(self) -> None:
        keys = ["a", "a", "b/1", "b/2", "c"]
        ids = [S3.create_multipart_upload(Bucket=self.bucket, Key=k)["UploadId"] for k in keys]
        paginator = S3.get_paginator("list_multipart_uploads")
        pages = list(paginator.paginate(Bucket=self.bucket, Delimiter="/", MaxUploads=1))
        listed = [upload["UploadId"] for page in pages for upload in page.get("Uploads", [])]
        self.assertEqual((listed, len(pages)), ([ids[0], ids[1], ids[4]], 4))
        self.assertEqual(self.keys(), [])


class Multipart(InBucket):
    def begin(self, *bodies: bytes, **options: Any) -> tuple[dict[str, str], list[Any]]:
        upload = {
            **self.at,
            "UploadId": S3.create_multipart_upload(**self.at, **options)["UploadId"],
        }
        fields = ["ETag", "ChecksumCRC32"] if "ChecksumAlgorithm" in options else ["ETag"]
        parts = []
        for number, body in enumerate(bodies, 1):
            stored = S3.upload_part(**upload, PartNumber=number, Body=body)
            parts.append({"PartNumber": number, **{field: stored[field] for field in fields}})
        return upload, parts

    def test_parts_make_an_object(self) -> None:
        upload, parts = self.begin(
            FIVE, b"left out", b"old", ContentType="a/b", Metadata={"x": "1"}
        )
        self.put("source")
        copied = S3.upload_part_copy(
            **upload, PartNumber=3, CopySource=f"{self.bucket}/source", CopySourceRange="bytes=1-3"
        )
        page = S3.list_parts(**upload, PartNumberMarker=1, MaxParts=1)
        self.assertEqual((page["Parts"][0]["Size"], page["IsTruncated"]), (8, True))
        last = {"PartNumber": 3, "ETag": copied["CopyPartResult"]["ETag"]}
        for listed, code in (
            ([parts[0], parts[2]], "InvalidPart"),
            ([last, parts[0]], "InvalidPartOrder"),
            ([parts[1], last], "EntityTooSmall"),
        ):
            with self.fails(code, 400):
                S3.complete_multipart_upload(**upload, MultipartUpload={"Parts": listed})
        digests = hashlib.md5(FIVE).digest() + hashlib.md5(b"123").digest()
        for _ in range(2):
            done = S3.complete_multipart_upload(
                **upload, MultipartUpload={"Parts": [parts[0], last]}
            )
            self.assertEqual(done["ETag"], f'"{hashlib.md5(digests).hexdigest()}-2"')
        self.assertTrue(self.read() == FIVE + b"123")
        got = S3.get_object(**self.at, PartNumber=2)
        self.assertEqual(
            (got["Body"].read(), got["PartsCount"], got["ContentType"], got["Metadata"]),
            (b"123", 2, "a/b", {"x": "1"}),
        )
        with self.fails("InvalidPartNumber", 416):
            self.read(PartNumber=3)
        asked = S3.get_object_attributes(**self.at, ObjectAttributes=["ObjectParts", "ObjectSize"])
        self.assertEqual([part["Size"] for part in asked["ObjectParts"]["Parts"]], [5 * MIB, 3])
        bare = S3.get_object_attributes(**self.at, ObjectAttributes=["ETag"])["ETag"]
        self.assertEqual(f'"{bare}"', S3.head_object(**self.at)["ETag"])

    def test_an_aborted_upload_is_gone(self) -> None:
        upload, parts = self.begin(b"x")
        self.put()
        with self.fails("PreconditionFailed", 412):
            S3.complete_multipart_upload(
                **upload, MultipartUpload={"Parts": parts}, IfNoneMatch="*"
            )
        S3.abort_multipart_upload(**upload)
        for call in S3.list_parts, S3.abort_multipart_upload:
            with self.fails("NoSuchUpload", 404):
                call(**upload)
        with self.fails("NoSuchUpload", 404):
            S3.upload_part(**upload, PartNumber=2, Body=FIVE)

    def test_checksums_of_parts_are_joined(self) -> None:
        composite = crc32(b"".join(base64.b64decode(crc32(body)) for body in (FIVE, b"z"))) + "-2"
        for kind, expected in ("COMPOSITE", composite), ("FULL_OBJECT", crc32(FIVE + b"z")):
            upload, parts = self.begin(FIVE, b"z", ChecksumAlgorithm="CRC32", ChecksumType=kind)
            wrong = signed(
                "POST",
                f"{self.url}?uploadId={upload['UploadId']}",
                {"x-amz-checksum-crc32": crc32(b"")},
            )
            listed = "".join(
                f"<Part>{''.join(f'<{name}>{value}</{name}>' for name, value in p.items())}</Part>"
                for p in parts
            )
            body = f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>".encode()
            answer = send("POST", f"{self.url}?uploadId={upload['UploadId']}", body, wrong)
            self.refused(answer, "BadDigest", 400)
            S3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
            got = S3.head_object(**self.at, ChecksumMode="ENABLED")
            self.assertEqual((got["ChecksumCRC32"], got["ChecksumType"]), (expected, kind))
            got = S3.get_object(**self.at, PartNumber=2, ChecksumMode="ENABLED")
            self.assertEqual((got["ChecksumCRC32"], got["Body"].read()), (crc32(b"z"), b"z"))
            asked = S3.get_object_attributes(**self.at, ObjectAttributes=["ObjectParts"])
            sums = [part["ChecksumCRC32"] for part in asked["ObjectParts"]["Parts"]]
            self.assertEqual(sums, [crc32(FIVE), crc32(b"z")])

    def test_an_id_is_never_all_digits_and_one_of_release_0_1_still_works(self) -> None:
        upload, parts = self.begin(b"x")
        self.assertRegex(upload["UploadId"], "^u[0-9a-f]{16}$")
        upload["UploadId"] = upload["UploadId"][1:]
        done = S3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        self.assertEqual((done["Location"], self.read()), (self.url, b"x"))


class Integrity(InBucket):
    def test_a_corrupt_body_stores_nothing(self) -> None:
        for headers, code in (
            ({"Content-MD5": b64(hashlib.md5(b"other").digest())}, "BadDigest"),
            ({"Content-MD5": "short"}, "InvalidDigest"),
            ({"x-amz-checksum-crc32": crc32(b"other")}, "BadDigest"),
            ({"x-amz-checksum-crc32c": b64(bytes(4))}, "BadDigest"),
            ({"x-amz-checksum-crc64nvme": b64(bytes(8))}, "BadDigest"),
            ({"x-amz-checksum-sha1": b64(bytes(20))}, "BadDigest"),
            ({"x-amz-checksum-sha256": b64(bytes(32))}, "BadDigest"),
            ({"X-Amz-Content-SHA256": "0" * 64}, "XAmzContentSHA256Mismatch"),
        ):
            for body in b"123456789", FIVE:
                self.refused(
                    send("PUT", self.url, body, signed("PUT", self.url, headers)), code, 400
                )
        self.assertEqual(self.keys(), [])
        # The check values that define these two.
        for name, check in ("crc32c", "e3069283"), ("crc64nvme", "ae8b14860a799888"):
            headers = signed("PUT", self.url, {f"x-amz-checksum-{name}": b64(bytes.fromhex(check))})
            self.assertEqual(send("PUT", self.url, b"123456789", headers)[0], 200)

    def test_a_corrupt_batch_deletes_nothing(self) -> None:
        self.put()
        url = f"{ENDPOINT}/{self.bucket}?delete"
        headers = signed("POST", url, {"Content-MD5": b64(bytes(16))})
        answer = send("POST", url, b"<Delete><Object><Key>k</Key></Object></Delete>", headers)
        self.refused(answer, "BadDigest", 400)
        self.assertEqual(self.keys(), ["k"])

    def test_a_cut_body_stores_nothing(self) -> None:
        for sent in b"x", FIVE:
            headers = {"Host": HOST, "Content-Length": "9000000", **signed("PUT", self.url, {})}
            head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
            host, port = HOST.split(":")
            with socket.create_connection((host, int(port))) as connection:
                connection.sendall(f"PUT /{self.bucket}/k HTTP/1.1\r\n{head}\r\n".encode() + sent)
                connection.shutdown(socket.SHUT_WR)
                self.assertNotIn(b" 200 ", connection.recv(100))
        self.assertEqual(self.keys(), [])

    def test_a_chunked_body_needs_every_chunk_and_its_trailer(self) -> None:
        headers = signed(
            "PUT",
            self.url,
            {
                "X-Amz-Content-SHA256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
                "Content-Encoding": "aws-chunked",
                "x-amz-decoded-content-length": str(len(FIVE) + 2),
                "x-amz-trailer": "x-amz-checksum-crc32",
            },
        )
        first, second = b"500000\r\n" + FIVE + b"\r\n", b"2\r\nyz\r\n"
        end = "0\r\nx-amz-checksum-crc32:{}\r\n\r\n"
        for body, code in (
            (first, "IncompleteBody"),
            (first + second, "IncompleteBody"),
            (first + second + end.format(crc32(b"")).encode(), "BadDigest"),
        ):
            self.refused(send("PUT", self.url, body, headers), code, 400)
        self.assertEqual(self.keys(), [])
        whole = first + second + end.format(crc32(FIVE + b"yz")).encode()
        self.assertEqual(send("PUT", self.url, whole, headers)[0], 200)
        self.assertTrue(self.read() == FIVE + b"yz")
        self.assertNotIn("ContentEncoding", S3.head_object(**self.at))


class Signatures(InBucket):
    def test_only_a_good_signature_is_let_in(self) -> None:
        self.put()
        self.refused(send("GET", self.url), "AccessDenied", 403)
        for field, code in (
            ("aws_secret_access_key", "SignatureDoesNotMatch"),
            ("aws_access_key_id", "InvalidAccessKeyId"),
        ):
            key: Any = {"aws_access_key_id": os.environ["AWS_ACCESS_KEY_ID"], field: "wrong"}
            with self.fails(code, 403):
                boto3.client("s3", **{"aws_secret_access_key": "x", **key}).get_object(**self.at)

    def test_a_url_of_version_2_allows_what_was_signed_and_no_more(self) -> None:
        self.put("secret")
        described = {"ContentType": "a/b", "Metadata": {"lane": "2"}}
        url = S3.generate_presigned_url("put_object", {**self.at, **described})
        self.assertIn("AWSAccessKeyId=", url)
        for more in "&retention", "&acl", f"&x-amz-copy-source={self.bucket}/secret":
            self.refused(send("PUT", url + more), "SignatureDoesNotMatch", 403)
        self.refused(send("PUT", url, b"", {"Content-Type": "c/d"}), "SignatureDoesNotMatch", 403)
        self.refused(send("PUT", url, b"", {"x-strew-replicas": "1"}), "AccessDenied", 403)
        self.assertEqual(send("PUT", url, b"mine", {"Content-Type": "a/b"})[0], 200)
        got = boto3.client("s3", config=Config(signature_version="s3")).head_object(**self.at)
        self.assertEqual({name: got[name] for name in described}, described)
        named = {**self.at, "ResponseContentDisposition": 'attachment; filename="a b"'}
        self.assertEqual(send("GET", S3.generate_presigned_url("get_object", named))[1], b"mine")
        url = S3.generate_presigned_url("list_objects", {"Bucket": self.bucket})
        self.assertIn(b"<Key>secret</Key>", send("GET", url)[1])
        for signer in S3, V4:
            url = signer.generate_presigned_url("get_object", self.at, ExpiresIn=0)
            self.refused(send("GET", url), "AccessDenied", 403)

    def test_a_presigned_url_allows_what_was_signed_and_no_more(self) -> None:
        self.put("secret")
        url = V4.generate_presigned_url("put_object", self.at)
        copy = {"x-amz-copy-source": f"{self.bucket}/secret"}
        self.refused(send("PUT", url, b"", copy), "AccessDenied", 403)
        self.assertEqual(send("PUT", url, b"mine")[0], 200)
        self.assertEqual(
            send("GET", V4.generate_presigned_url("get_object", self.at)), (200, b"mine")
        )
        url = V4.generate_presigned_url("get_object", self.at, ExpiresIn=604801)
        self.refused(send("GET", url), "AuthorizationQueryParametersError", 400)

    def test_a_url_cannot_shed_its_expiry_or_its_version(self) -> None:
        self.put()
        url = V4.generate_presigned_url("get_object", self.at, ExpiresIn=0)
        rest, signature = url.split("&X-Amz-Signature=")
        query = dict(urllib.parse.parse_qsl(rest))
        fields = f"Credential={query['X-Amz-Credential']},SignedHeaders=host,Signature={signature}"
        headers = {
            "Authorization": f"AWS4-HMAC-SHA256 {fields}",
            "x-amz-date": query["X-Amz-Date"],
            "x-amz-content-sha256": "UNSIGNED-PAYLOAD",
        }
        self.refused(send("GET", rest, b"", headers), "InvalidArgument", 400)
        url = S3.generate_presigned_url(
            "get_object", {**self.at, "ResponseContentType": "a", "VersionId": "v1"}
        )
        folded = url.replace("&versionId=", "%26versionId%3D")
        self.refused(send("GET", folded), "InvalidArgument", 400)

    def test_a_header_that_is_named_many_times_is_signed_once(self) -> None:
        headers = signed("GET", self.url, {"a": "x" * 1000})
        headers["Authorization"] = headers["Authorization"].replace("=a;", "=" + "a;" * 1000)
        self.assertLess(len(send("GET", self.url, b"", headers)[1]), 5000)

    def test_a_second_list_of_signed_headers_does_not_cover_a_copy(self) -> None:
        self.put("secret")
        headers = signed("PUT", self.url, {})
        decoy = "SignedHeaders=host;x-amz-content-sha256;x-amz-copy-source;x-amz-date"
        headers["Authorization"] = headers["Authorization"].replace("AWS4-HMAC-SHA256", decoy)
        headers["x-amz-copy-source"] = f"{self.bucket}/secret"
        self.refused(send("PUT", self.url, b"", headers), "InvalidArgument", 400)

    def test_a_header_that_decides_how_a_body_is_read_may_come_only_once(self) -> None:
        headers = {**signed("PUT", self.url, {}), "x-amz-content-sha256": "0" * 64}
        self.refused(send("PUT", self.url, b"", headers), "InvalidArgument", 400)

    def test_a_presigned_copy_may_name_its_source_in_the_query(self) -> None:
        self.put("source", b"copied")
        request = AWSRequest("PUT", f"{self.url}?x-amz-copy-source={self.bucket}%2Fsource")
        S3SigV4QueryAuth(KEY, "s3", "us-east-1").add_auth(request)
        self.assertEqual((send("PUT", request.url)[0], self.read()), (200, b"copied"))

    def test_an_unknown_subresource_does_not_replace_or_delete_the_object(self) -> None:
        self.put()
        for method, query in ("PUT", "renameObject"), ("PUT", "partNumber=1"), ("DELETE", "acl"):
            url = f"{self.url}?{query}"
            self.refused(send(method, url, b"", signed(method, url, {})), "NotImplemented", 501)
        self.assertEqual(self.read(), b"0123456789")


if __name__ == "__main__":
    unittest.main()
