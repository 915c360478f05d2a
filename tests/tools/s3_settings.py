"""Holds a gateway's CORS, forms, lifecycles, bucket tags and SSE-C to the S3 reference."""

import hashlib
import http.client
import io
import unittest
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import Any

from boto3.s3.transfer import TransferConfig

from s3_api import FIVE, MIB, S3, V4, InBucket, crc32, exchange

Answer = tuple[int, bytes, http.client.HTTPMessage]


class Cors(InBucket):
    def preflight(self, origin: str, method: str, headers: str = "") -> Answer:
        asked = {"Access-Control-Request-Method": method, "Access-Control-Request-Headers": headers}
        return exchange("OPTIONS", self.url, b"", {"Origin": origin, **asked})

    def set_rules(self, *rules: Any) -> None:
        S3.put_bucket_cors(Bucket=self.bucket, CORSConfiguration={"CORSRules": rules})

    def test_the_first_rule_that_fits_answers_a_preflight_and_gives_no_rights(self) -> None:
        self.assertEqual(self.preflight("https://a.farm.test", "PUT")[0], 403)
        own = {
            "AllowedOrigins": ["https://*.farm.test"],
            "AllowedMethods": ["PUT"],
            "AllowedHeaders": ["x-amz-*"],
            "ExposeHeaders": ["ETag"],
            "MaxAgeSeconds": 9,
        }
        anyone = {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}
        self.set_rules(own, anyone)
        self.assertEqual(S3.get_bucket_cors(Bucket=self.bucket)["CORSRules"], [own, anyone])
        status, _, headers = self.preflight("https://a.farm.test", "PUT", "X-Amz-Meta-A")
        names = "Allow-Origin", "Allow-Headers", "Expose-Headers", "Max-Age"
        got = [headers[f"Access-Control-{name}"] for name in names]
        self.assertEqual((status, got), (200, ["https://a.farm.test", "x-amz-meta-a", "ETag", "9"]))
        for origin, method, asked in (
            ("https://a.farm.test.evil.test", "PUT", ""),
            ("https://a.farm.test", "DELETE", ""),
            ("https://a.farm.test", "PUT", "x-amz-acl, other"),
        ):
            status, _, headers = self.preflight(origin, method, asked)
            self.assertEqual((status, headers["Access-Control-Allow-Origin"]), (403, None))
        status, _, headers = exchange("GET", self.url, b"", {"Origin": "https://other.test"})
        self.assertEqual((status, headers["Access-Control-Allow-Origin"]), (403, "*"))
        self.assertIn("Origin", exchange("GET", self.url)[2]["Vary"])
        self.assertEqual(exchange("OPTIONS", self.url)[0], 400)

    def test_rules_past_the_limits_are_refused(self) -> None:
        rule = {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}
        for rules, code in (
            ([rule] * 101, "MalformedXML"),
            ([{**rule, "AllowedMethods": ["PATCH"]}], "InvalidRequest"),
            ([{**rule, "AllowedOrigins": ["*.*"]}], "InvalidRequest"),
            ([{**rule, "AllowedOrigins": ["x" * 70_000]}], "MaxMessageLengthExceeded"),
        ):
            with self.fails(code, 400):
                self.set_rules(*rules)
        with self.fails("NoSuchCORSConfiguration", 404):
            S3.get_bucket_cors(Bucket=self.bucket)


class Forms(InBucket):
    def post(
        self, form: Any, file: bytes = b"data", end: bytes = b"\r\n--B--\r\n", **more: str
    ) -> Answer:
        part = '--B\r\nContent-Disposition: form-data; name="{}"{}\r\n\r\n'
        fields = "".join(
            part.format(name, "") + f"{value}\r\n"
            for name, value in {**form["fields"], **more}.items()
        )
        body = (fields + part.format("file", '; filename="a b.jpg"')).encode() + file + end
        return exchange(
            "POST", form["url"], body, {"Content-Type": "multipart/form-data; boundary=B"}
        )

    def test_a_form_stores_its_file_with_its_fields(self) -> None:
        tagging = "<Tagging><TagSet><Tag><Key>a</Key><Value>1</Value></Tag></TagSet></Tagging>"
        fields = {
            "Content-Type": "image/jpeg",
            "x-amz-meta-lane": "2",
            "tagging": tagging,
            "success_action_status": "201",
        }
        conditions = [{name: value} for name, value in fields.items()]
        for signer in S3, V4:
            form = signer.generate_presigned_post(
                self.bucket, "in/${filename}", dict(fields), list(conditions)
            )
            status, body, _ = self.post(form, FIVE)
            self.assertEqual(status, 201, body)
            self.assertIn(b"<Key>in/a b.jpg</Key>", body)
            got = S3.get_object(Bucket=self.bucket, Key="in/a b.jpg")
            self.assertEqual(
                (got["ContentType"], got["Metadata"], got["TagCount"]),
                ("image/jpeg", {"lane": "2"}, 1),
            )
            self.assertTrue(got["Body"].read() == FIVE)
        redirect = {"success_action_redirect": "https://app.test/done?a=1"}
        status, _, headers = self.post(
            V4.generate_presigned_post(self.bucket, "k", dict(redirect), [redirect])
        )
        self.assertEqual(status, 303)
        self.assertTrue(
            headers["Location"].startswith(
                f"https://app.test/done?a=1&bucket={self.bucket}&key=k&etag="
            )
        )

    def test_a_form_that_leaves_its_policy_stores_nothing(self) -> None:
        conditions = [["content-length-range", 2, MIB], ["starts-with", "$Content-Type", "image/"]]
        form = V4.generate_presigned_post(
            self.bucket, "k", {"Content-Type": "image/png"}, conditions
        )
        expired = V4.generate_presigned_post(self.bucket, "k", ExpiresIn=-1)
        elsewhere = {**form, "url": form["url"].replace(self.bucket, "other")}
        for answer, code, status in (
            (self.post(form, b"x"), "EntityTooSmall", 400),
            (self.post(form, bytes(MIB + 1)), "EntityTooLarge", 400),
            (self.post(form, FIVE), "EntityTooLarge", 400),
            (self.post(form, end=b""), "MalformedPOSTRequest", 400),
            (self.post(form, key="other"), "AccessDenied", 403),
            (self.post(form, acl="public-read"), "AccessDenied", 403),
            (
                self.post(
                    {**form, "fields": {**form["fields"], "Content-Type": "image/png,text/html"}}
                ),
                "AccessDenied",
                403,
            ),
            (self.post(form, policy=expired["fields"]["policy"]), "SignatureDoesNotMatch", 403),
            (self.post(form, padding="x" * 21_000), "MaxPostPreDataLengthExceededError", 400),
            (self.post(expired), "AccessDenied", 403),
            (self.post(elsewhere), "AccessDenied", 403),
            (self.post({**form, "fields": {"key": "k"}}), "AccessDenied", 403),
        ):
            self.refused(answer[:2], code, status)
        self.assertEqual(self.keys(), [])
        self.assertEqual(self.post({**form, "url": f"{form['url']}%2F"})[0], 204)
        self.assertEqual(self.keys(), ["k"])


class Lifecycles(InBucket):
    def set_rules(self, *rules: Any) -> None:
        S3.put_bucket_lifecycle_configuration(
            Bucket=self.bucket, LifecycleConfiguration={"Rules": rules}
        )

    def test_rules_come_back_and_show_on_what_they_will_expire(self) -> None:
        both = {"And": {"Prefix": "logs/", "Tags": [{"Key": "a", "Value": "1"}]}}
        rules = [
            {"ID": "logs", "Status": "Enabled", "Filter": both, "Expiration": {"Days": 3}},
            {
                "ID": "off",
                "Status": "Disabled",
                "Prefix": "",
                "Expiration": {"Date": datetime(2020, 1, 1, tzinfo=UTC)},
            },
            {
                "ID": "tidy",
                "Status": "Enabled",
                "Filter": {"Prefix": ""},
                "Expiration": {"ExpiredObjectDeleteMarker": True},
                "NoncurrentVersionExpiration": {"NoncurrentDays": 2, "NewerNoncurrentVersions": 1},
                "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
            },
        ]
        self.set_rules(*rules)
        self.assertEqual(S3.get_bucket_lifecycle_configuration(Bucket=self.bucket)["Rules"], rules)
        self.assertNotIn("Expiration", self.put("logs/untagged"))
        said = self.put("logs/a", Tagging="a=1")["Expiration"]
        got = S3.head_object(Bucket=self.bucket, Key="logs/a")
        _, date, _, rule, _ = said.split('"')
        self.assertEqual((got["Expiration"], rule), (said, "logs"))
        self.assertIn(
            parsedate_to_datetime(date) - got["LastModified"], [timedelta(3), timedelta(3, 1)]
        )
        self.assertEqual(S3.create_multipart_upload(**self.at)["AbortRuleId"], "tidy")

    def test_a_rule_that_cannot_be_kept_refuses_them_all(self) -> None:
        rule = {"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}
        by_tag = {
            "Filter": {"Tag": {"Key": "a", "Value": "1"}},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
        }
        for rules, code, status in (
            ([rule] * 1001, "MalformedXML", 400),
            ([{**rule, "ID": "same"}] * 2, "InvalidArgument", 400),
            ([rule, {**rule, "Expiration": {"Days": 0}}], "InvalidArgument", 400),
            (
                [{**rule, "Expiration": {"Date": datetime(2030, 1, 1, 9, tzinfo=UTC)}}],
                "InvalidArgument",
                400,
            ),
            ([{**rule, "Status": "on"}], "MalformedXML", 400),
            ([{**rule, **by_tag}], "InvalidArgument", 400),
            (
                [{**rule, "Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}],
                "NotImplemented",
                501,
            ),
        ):
            with self.fails(code, status):
                self.set_rules(*rules)
        with self.fails("NoSuchLifecycleConfiguration", 404):
            S3.get_bucket_lifecycle_configuration(Bucket=self.bucket)
        self.set_rules(*[rule] * 1000)
        S3.delete_bucket_lifecycle(Bucket=self.bucket)

    def test_a_bucket_has_tags(self) -> None:
        tags = [{"Key": f"{number:02}", "Value": "é"} for number in range(51)]
        with self.fails("InvalidTag", 400):
            S3.put_bucket_tagging(Bucket=self.bucket, Tagging={"TagSet": tags})
        S3.put_bucket_tagging(Bucket=self.bucket, Tagging={"TagSet": tags[:50]})
        self.assertEqual(S3.get_bucket_tagging(Bucket=self.bucket)["TagSet"], tags[:50])
        S3.delete_bucket_tagging(Bucket=self.bucket)
        with self.fails("NoSuchTagSet", 404):
            S3.get_bucket_tagging(Bucket=self.bucket)


KEY: dict[str, Any] = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
OTHER_KEY = {**KEY, "SSECustomerKey": "o" * 32}


class CustomerKeys(InBucket):
    def test_only_its_key_reads_an_object(self) -> None:
        stored = self.put(**KEY)
        self.assertNotIn(hashlib.md5(b"0123456789").hexdigest(), stored["ETag"])
        self.assertEqual(self.read(Range="bytes=2-4", **KEY), b"234")
        got = S3.head_object(**self.at, ChecksumMode="ENABLED", **KEY)
        self.assertEqual(
            (got["ContentLength"], got["ChecksumCRC32"], got["SSECustomerAlgorithm"]),
            (10, crc32(b"0123456789"), "AES256"),
        )
        for options, code in ({}, "InvalidRequest"), (OTHER_KEY, "InvalidArgument"):
            with self.fails(code, 400):
                self.read(**options)
            with self.fails("400", 400):
                S3.head_object(**self.at, **options)
        with self.fails("InvalidArgument", 400):
            self.put(**KEY, SSECustomerKeyMD5="AAAAAAAAAAAAAAAAAAAAAA==")
        source = {f"CopySource{name}": value for name, value in KEY.items()}
        S3.copy_object(**self.at, CopySource=self.at, **source, **OTHER_KEY)
        self.assertEqual(self.read(**OTHER_KEY), b"0123456789")
        self.put()
        with self.fails("InvalidRequest", 400):
            self.read(**KEY)

    def test_an_upload_in_parts_of_odd_sizes_is_read_across_them(self) -> None:
        body, edge = FIVE * 2 + b"the end", 5 * MIB + 1
        in_parts = TransferConfig(multipart_threshold=edge, multipart_chunksize=edge)
        S3.upload_fileobj(io.BytesIO(body), self.bucket, "k", dict(KEY), Config=in_parts)
        self.assertTrue(self.read(ChecksumMode="ENABLED", **KEY) == body)
        self.assertEqual(
            self.read(Range=f"bytes={edge - 2}-{edge + 1}", **KEY), body[edge - 2 : edge + 2]
        )
        self.assertTrue(self.read(PartNumber=2, **KEY) == body[edge : 2 * edge])
        self.assertEqual(S3.list_objects(Bucket=self.bucket)["Contents"][0]["Size"], len(body))

    def test_every_part_needs_its_uploads_key_and_completing_needs_none(self) -> None:
        upload = {**self.at, "UploadId": S3.create_multipart_upload(**self.at, **KEY)["UploadId"]}
        for options, code in ({}, "InvalidRequest"), (OTHER_KEY, "InvalidArgument"):
            with self.fails(code, 400):
                S3.upload_part(**upload, PartNumber=1, Body=b"x", **options)
        part = {
            "PartNumber": 7,
            "ETag": S3.upload_part(**upload, PartNumber=7, Body=b"x", **KEY)["ETag"],
        }
        S3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
        self.assertEqual(self.read(**KEY), b"x")


if __name__ == "__main__":
    unittest.main()
