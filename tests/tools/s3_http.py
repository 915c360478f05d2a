"""Holds a gateway to HTTP's rules, and to the error documents of the S3 reference."""

import http.client
import unittest
from typing import Any
from xml.etree import ElementTree

import boto3

from s3_api import ENDPOINT, FIVE, HOST, S3, V4, InBucket, exchange, send, signed


class Raw(InBucket):
    def get(self, **headers: str) -> tuple[int, bytes, http.client.HTTPMessage]:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return exchange("GET", self.url, b"", signed("GET", self.url, named))


class Errors(Raw):
    def fields(self, answer: tuple[int, bytes, http.client.HTTPMessage]) -> dict[str, str]:
        fields = {field.tag: field.text or "" for field in ElementTree.fromstring(answer[1])}
        self.assertEqual(answer[2]["Content-Type"], "application/xml")
        self.assertEqual(fields["RequestId"], answer[2]["x-amz-request-id"])
        self.assertTrue(fields["Message"] and fields["Resource"].startswith("/"))
        return fields

    def test_each_error_has_its_fields(self) -> None:
        odd = V4.generate_presigned_url("get_object", {**self.at, "Key": "<a&\x01"})
        self.assertEqual(self.fields(exchange("GET", odd))["Key"], "<a&\ufffd")
        self.put()
        self.assertEqual(self.fields(self.get(If_Match='"x"'))["Condition"], "If-Match")
        fields = self.fields(self.get(Range="bytes=10-"))
        self.assertEqual(
            (fields["ActualObjectSize"], fields["RangeRequested"]), ("10", "bytes=10-")
        )
        for method, url, body, name, value in (
            ("GET", f"{ENDPOINT}/no-such-bucket", b"", "BucketName", "no-such-bucket"),
            ("GET", f"{self.url}?uploadId=gone", b"", "UploadId", "gone"),
            ("GET", f"{self.url}?versionId=x", b"", "ArgumentName", "versionId"),
            ("PUT", f"{self.url}?tagging", b"<not", "Code", "MalformedXML"),
        ):
            headers = signed(method, url, {})
            self.assertEqual(self.fields(exchange(method, url, body, headers))[name], value)

    def test_a_wrong_signature_or_clock_is_told_what_the_gateway_saw(self) -> None:
        headers = signed("GET", self.url, {})
        fields = self.fields(exchange("GET", f"{self.url}2", b"", headers))
        self.assertIn(f"GET\n/{self.bucket}/k2\n", fields["CanonicalRequest"])
        fields = self.fields(
            exchange("GET", self.url, b"", {**headers, "X-Amz-Date": "20010101T000000Z"})
        )
        self.assertEqual(
            (fields["Code"], fields["RequestTime"]),
            ("RequestTimeTooSkewed", "2001-01-01T00:00:00Z"),
        )

    def test_a_refusal_that_leaves_the_body_unread_says_that_the_connection_ends(self) -> None:
        headers = signed("PUT", self.url, {"x-amz-storage-class": "GLACIER"})
        self.assertEqual(exchange("PUT", self.url, FIVE, headers)[2]["Connection"], "close")
        self.assertIsNone(self.get()[2]["Connection"])

    def test_an_unknown_subresource_is_not_the_object_but_a_cache_buster_is(self) -> None:
        self.put()
        for query, status in ("website", 501), ("renameObject", 501), ("v=2", 200), ("17e9", 200):
            url = f"{self.url}?{query}"
            self.assertEqual(send("GET", url, b"", signed("GET", url, {}))[0], status, query)

    def test_a_setting_that_no_bucket_can_have_reads_and_deletes_as_absent(self) -> None:
        at = {"Bucket": self.bucket}
        self.assertNotIn("LoggingEnabled", S3.get_bucket_logging(**at))
        self.assertNotIn("Status", S3.get_bucket_accelerate_configuration(**at))
        self.assertNotIn("QueueConfigurations", S3.get_bucket_notification_configuration(**at))
        self.assertNotIn(
            "InventoryConfigurationList", S3.list_bucket_inventory_configurations(**at)
        )
        self.assertEqual(S3.get_bucket_request_payment(**at)["Payer"], "BucketOwner")
        for setting in [
            "cors",
            "encryption",
            "lifecycle",
            "ownership_controls",
            "policy",
            "replication",
            "tagging",
            "website",
        ]:
            answer = getattr(S3, f"delete_bucket_{setting}")(**at)
            self.assertEqual(answer["ResponseMetadata"]["HTTPStatusCode"], 204)
            with self.fails("NoSuchBucket", 404):
                getattr(S3, f"delete_bucket_{setting}")(Bucket="no-such-bucket")
        with self.fails("NoSuchWebsiteConfiguration", 404):
            S3.get_bucket_website(**at)
        with self.fails("NotImplemented", 501):
            S3.put_bucket_website(**at, WebsiteConfiguration={"IndexDocument": {"Suffix": "a"}})


class Conditions(Raw):
    def test_lists_weak_tags_and_odd_dates(self) -> None:
        tag = self.put()["ETag"]
        for headers, status in (
            ({"If_Match": f'"a", {tag}'}, 200),
            ({"If_Match": f"W/{tag}"}, 412),
            ({"If_None_Match": f'"a", W/{tag}'}, 304),
            ({"If_None_Match": "*"}, 304),
            ({"If_Modified_Since": "yesterday"}, 200),
            ({"If_Unmodified_Since": "Sunday, 06-Nov-94 08:49:37 GMT"}, 412),
            ({"Range": "bytes=0-1,4-5"}, 200),
            ({"Range": "lines=1"}, 200),
        ):
            self.assertEqual(self.get(**headers)[0], status, headers)

    def test_a_range_of_another_version_gives_the_whole(self) -> None:
        tag, date = self.put()["ETag"], self.get()[2]["Last-Modified"]
        for had in tag, date:
            self.assertEqual(self.get(Range="bytes=8-", If_Range=had)[:2], (206, b"89"))
        for had in '"old"', f"W/{tag}", "Sun, 06 Nov 1994 08:49:37 GMT":
            self.assertEqual(self.get(Range="bytes=80-", If_Range=had)[:2], (200, b"0123456789"))

    def test_a_304_repeats_what_a_cache_needs(self) -> None:
        tag = self.put(CacheControl="max-age=9")["ETag"]
        status, _, headers = self.get(If_None_Match=tag)
        self.assertEqual(
            (status, headers["Cache-Control"], headers["ETag"]), (304, "max-age=9", tag)
        )


class Leniency(Raw):
    def test_what_aws_takes_is_stored(self) -> None:
        url = V4.generate_presigned_url("put_object", self.at)
        for name in (
            'attachment; filename="é"'.encode(),
            'attachment; filename="é"'.encode("latin-1"),
        ):
            self.assertEqual(
                send("PUT", url, b"x", {"Content-Disposition": name, "Expires": "0"})[0], 200
            )
            headers = self.get()[2]
            self.assertEqual(
                headers["Content-Disposition"].encode("latin-1").decode(),
                'attachment; filename="é"',
            )
            self.assertEqual(headers["Expires"], "0")
        self.put(StorageClass="REDUCED_REDUNDANCY")
        self.assertEqual(self.read(), b"0123456789")

    def test_a_body_of_no_stated_length_is_stored_if_it_comes_in_chunks(self) -> None:
        self.assertEqual(
            send("PUT", self.url, iter([FIVE, b"z"]), signed("PUT", self.url, {}))[0], 200
        )
        self.assertTrue(self.read() == FIVE + b"z")

    def test_repeated_metadata_is_joined(self) -> None:
        headers = signed("PUT", self.url, {"x-amz-meta-lane": "1,2"})
        del headers["x-amz-meta-lane"]
        connection = http.client.HTTPConnection(HOST)
        connection.putrequest("PUT", f"/{self.bucket}/k")
        more = [("x-amz-meta-lane", "1"), ("x-amz-meta-lane", "2"), ("Content-Length", "0")]
        for name, value in [*headers.items(), *more]:
            connection.putheader(name, value)
        connection.endheaders()
        self.assertEqual(connection.getresponse().status, 200)
        connection.close()
        self.assertEqual(S3.head_object(**self.at)["Metadata"], {"lane": "1,2"})

    def test_a_region_may_be_in_capitals(self) -> None:
        capitals: Any = boto3.client("s3", region_name="US")
        self.assertIsNone(capitals.get_bucket_location(Bucket=self.bucket)["LocationConstraint"])


if __name__ == "__main__":
    unittest.main()
