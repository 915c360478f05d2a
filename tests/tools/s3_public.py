"""Each way of becoming public opens just what it names, and none widens a limited key's rights.

Besides what s3_api.py needs, it takes keys of these names, each as ACCESS:SECRET in the variable of
that name: CONFINED and APPENDER for the bucket `guarded`, and READER for every bucket.
"""

import json
import unittest
from collections.abc import Callable
from typing import Any

from s3_api import ENDPOINT, S3, InBucket, client, send

CONFINED, APPENDER, READER = client("CONFINED"), client("APPENDER"), client("READER")
BLOCKS = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"]


class Opened(InBucket):
    def setUp(self) -> None:
        super().setUp()
        for key in "k", "web/a", "website":
            self.put(key)

    def open_to_strangers(self) -> set[str]:
        """The requests that succeed with no key, of many that are tried."""
        reads = [
            "/k",
            "/web/a",
            "/website",
            "/k?acl",
            "/k?tagging",
            "/k?versionId=null",
            "",
            "?prefix=web/",
        ]
        reads += ["?versions", "?uploads", "?policy", "?acl"]
        tries = [("GET", path) for path in reads]
        tries += [
            ("PUT", "/new"),
            ("PUT", "/k"),
            ("DELETE", "/k"),
            ("POST", "/k?uploads"),
            ("DELETE", "?policy"),
        ]
        statuses = {
            path if method == "GET" else f"{method} {path}": send(
                method, f"{ENDPOINT}/{self.bucket}{path}"
            )[0]
            for method, path in tries
        }
        self.assertLessEqual(set(statuses.values()), {200, 403}, statuses)
        return {path for path, status in statuses.items() if status == 200}

    def statement(self, effect: str, who: str, action: Any, path: str, **more: Any) -> Any:
        resource = f"arn:aws:s3:::{self.bucket}{path}"
        return {
            "Effect": effect,
            "Principal": {"AWS": who},
            "Action": action,
            "Resource": resource,
            **more,
        }

    def set_policy(self, *statements: Any, by: Any = S3) -> None:
        document = json.dumps({"Version": "2012-10-17", "Statement": statements})
        by.put_bucket_policy(Bucket=self.bucket, Policy=document)

    def denied(self, *attempts: Callable[[], object]) -> None:
        for attempt in attempts:
            with self.fails("AccessDenied", 403):
                attempt()

    def block(self, *names: str) -> None:
        switches = {name: name in names for name in BLOCKS}
        S3.put_public_access_block(Bucket=self.bucket, PublicAccessBlockConfiguration=switches)


class Acls(Opened):
    def test_a_buckets_acl_opens_its_listing_alone(self) -> None:
        self.assertEqual(self.open_to_strangers(), set())
        S3.put_bucket_acl(Bucket=self.bucket, ACL="public-read")
        self.assertEqual(self.open_to_strangers(), {"", "?prefix=web/"})
        acl = S3.get_bucket_acl(Bucket=self.bucket)
        self.assertEqual([grant["Permission"] for grant in acl["Grants"]], ["FULL_CONTROL", "READ"])
        S3.put_bucket_acl(Bucket=self.bucket, ACL="private")
        self.assertEqual(self.open_to_strangers(), set())
        document = {"Owner": acl["Owner"], "Grants": acl["Grants"]}
        S3.put_bucket_acl(Bucket=self.bucket, AccessControlPolicy=document)
        self.assertEqual(self.open_to_strangers(), {"", "?prefix=web/"})

    def test_an_objects_acl_opens_that_object_alone_and_follows_no_copy(self) -> None:
        self.put(ACL="public-read")
        S3.copy_object(Bucket=self.bucket, Key="website", CopySource=self.at)
        self.assertEqual(self.open_to_strangers(), {"/k"})
        # Nothing tells a private object from a missing one.
        for key, headers in (
            ("missing", {}),
            ("website", {"Range": "bytes=99-"}),
            ("website", {"If-None-Match": "*"}),
        ):
            self.refused(
                send("GET", f"{ENDPOINT}/{self.bucket}/{key}", b"", headers), "AccessDenied", 403
            )
        self.refused(
            send("GET", f"{self.url}?response-content-type=text/html"), "InvalidRequest", 400
        )
        S3.put_object_acl(Bucket=self.bucket, Key="web/a", ACL="public-read")
        S3.put_object_acl(**self.at, ACL="private")
        self.assertEqual(self.open_to_strangers(), {"/web/a"})

    def test_a_copy_of_a_public_object_does_not_give_its_tags_away(self) -> None:
        self.put(ACL="public-read", Tagging="owner=private")
        self.assertEqual(send("GET", f"{self.url}?download")[0], 200)
        S3.create_bucket(Bucket="guarded")
        copy = {"Bucket": "guarded", "Key": "copied", "CopySource": self.at}
        with self.fails("AccessDenied", 403):
            CONFINED.copy_object(**copy)
        CONFINED.copy_object(**copy, TaggingDirective="REPLACE")

    def test_a_public_version_is_private_once_it_is_replaced(self) -> None:
        S3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"})
        version = self.put(ACL="public-read")["VersionId"]
        self.put()
        self.refused(send("GET", f"{self.url}?versionId={version}"), "AccessDenied", 403)
        self.assertEqual(self.open_to_strangers(), set())

    def test_a_bucket_that_is_made_again_is_private(self) -> None:
        S3.put_bucket_acl(Bucket=self.bucket, ACL="public-read")
        self.set_policy(self.statement("Allow", "*", "s3:GetObject", "/*"))
        S3.delete_objects(
            Bucket=self.bucket, Delete={"Objects": [{"Key": key} for key in self.keys()]}
        )
        S3.delete_bucket(Bucket=self.bucket)
        S3.create_bucket(Bucket=self.bucket)
        self.put()
        self.assertEqual(self.open_to_strangers(), set())

    def test_each_switch_of_the_block_does_its_own_part(self) -> None:
        public = self.statement("Allow", "*", "s3:GetObject", "/web/*")
        self.put(ACL="public-read")
        S3.put_bucket_acl(Bucket=self.bucket, ACL="public-read")
        self.set_policy(public)
        self.block("IgnorePublicAcls")
        self.assertEqual(self.open_to_strangers(), {"/web/a"})
        self.block("RestrictPublicBuckets")
        self.assertEqual(self.open_to_strangers(), {"/k", "", "?prefix=web/"})
        self.block("BlockPublicAcls", "BlockPublicPolicy")
        self.denied(
            lambda: self.put("website", ACL="public-read"),
            lambda: S3.put_object_acl(Bucket=self.bucket, Key="website", ACL="public-read"),
            lambda: S3.create_multipart_upload(**self.at, ACL="public-read"),
            lambda: S3.put_bucket_acl(Bucket=self.bucket, ACL="public-read"),
            lambda: self.set_policy(public),
        )
        self.assertEqual(self.open_to_strangers(), {"/k", "/web/a", "", "?prefix=web/"})


class Policies(Opened):
    def test_a_policy_opens_its_actions_under_its_prefix_less_what_it_denies(self) -> None:
        under_web = {"StringLike": {"s3:prefix": "web/*"}}
        self.set_policy(
            self.statement("Allow", "*", "s3:GetObject", "/web/*"),
            self.statement("Allow", "*", "s3:ListBucket", "", Condition=under_web),
        )
        self.assertEqual(self.open_to_strangers(), {"/web/a", "?prefix=web/"})
        self.assertTrue(S3.get_bucket_policy_status(Bucket=self.bucket)["PolicyStatus"]["IsPublic"])
        self.put("web/a", ACL="public-read")
        self.set_policy(
            self.statement("Allow", "*", "s3:GetObject", "/*"),
            self.statement("Deny", "*", "s3:GetObject", "/web*"),
        )
        self.assertEqual(self.open_to_strangers(), {"/k"})
        S3.delete_bucket_policy(Bucket=self.bucket)
        self.assertEqual(self.open_to_strangers(), {"/web/a"})

    def test_a_denial_binds_a_full_key_by_every_road(self) -> None:
        self.set_policy(self.statement("Deny", "*", ["s3:GetObject", "s3:DeleteObject"], "/k"))
        self.denied(
            lambda: self.read(),
            lambda: self.read(VersionId="null"),
            lambda: S3.copy_object(Bucket=self.bucket, Key="copy", CopySource=self.at),
            lambda: S3.delete_object(**self.at, VersionId="null"),
        )
        batch = {"Objects": [{"Key": "k"}, {"Key": "website"}]}
        errors = S3.delete_objects(Bucket=self.bucket, Delete=batch)["Errors"]
        self.assertEqual(([error["Key"] for error in errors], self.keys()), (["k"], ["k", "web/a"]))
        in_the_clear = {"Bool": {"aws:SecureTransport": "false"}}
        self.set_policy(self.statement("Deny", "*", "s3:*", "*", Condition=in_the_clear))
        with self.fails("AccessDenied", 403):
            self.keys()
        S3.delete_bucket_policy(Bucket=self.bucket)
        self.assertTrue(self.read())

    def test_a_key_gets_what_a_policy_gives_it_and_no_more(self) -> None:
        self.set_policy(
            self.statement("Allow", "arn:aws:iam:::user/CONFINED", "s3:*", "/web/*"),
            self.statement("Allow", "APPENDER", "s3:*", "*"),
        )
        CONFINED.put_object(Bucket=self.bucket, Key="web/b", Body=b"x")
        APPENDER.put_object(Bucket=self.bucket, Key="new", Body=b"x")
        self.denied(
            lambda: CONFINED.get_object(**self.at),
            lambda: CONFINED.list_objects(Bucket=self.bucket),
            lambda: CONFINED.copy_object(Bucket=self.bucket, Key="web/c", CopySource=self.at),
            lambda: APPENDER.put_object(**self.at, Body=b"x"),
            lambda: APPENDER.delete_object(**self.at),
            lambda: APPENDER.delete_bucket_policy(Bucket=self.bucket),
            lambda: READER.put_object(Bucket=self.bucket, Key="web/c", Body=b"x"),
        )
        self.assertEqual(self.open_to_strangers(), set())

    def test_one_with_anything_that_cannot_be_enforced_is_refused_whole(self) -> None:
        good = self.statement("Allow", "*", "s3:GetObject", "/*")
        for bad in (
            {**good, "Action": "s3:PutObject"},
            {**good, "Action": "s3:*"},
            {**good, "Action": "s3:ListBucket"},
            self.statement("Deny", "*", "s3:DeleteObject", ""),
            {**good, "Action": "s3:GetObjcet"},
            {**good, "Principal": {"AWS": "arn:aws:iam::123:user/nobody"}},
            {**good, "Principal": {"Service": "logging"}},
            {**good, "Resource": "arn:aws:s3:::other/*"},
            {**good, "Resource": f"arn:aws:s3:::{self.bucket}/${{aws:username}}/*"},
            {**good, "NotResource": "*"},
            {**good, "Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}},
            {**good, "Sid": "x" * 21_000},
            self.statement("Allow", "CONFINED", "s3:PutBucketPolicy", ""),
        ):
            with self.fails("MalformedPolicy", 400):
                self.set_policy(good, bad)
        self.assertEqual(self.open_to_strangers(), set())


class LimitedKeys(Opened):
    def test_no_limited_key_opens_anything_or_lifts_what_binds_it(self) -> None:
        self.bucket = self.at["Bucket"] = "guarded"
        S3.create_bucket(Bucket="guarded")
        self.put("other", ACL="public-read")
        self.put()
        self.set_policy(self.statement("Deny", "CONFINED", "s3:DeleteObject", "/*"))
        upload = S3.create_multipart_upload(**self.at, ACL="public-read")["UploadId"]
        rules = {"Rules": [{"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}]}
        new, at = {"Bucket": "guarded", "Key": "new"}, {"Bucket": "guarded"}
        attempts: list[tuple[str, dict[str, Any]]] = [
            ("put_object", {**new, "ACL": "public-read"}),
            ("copy_object", {**new, "CopySource": self.at, "ACL": "public-read"}),
            ("create_multipart_upload", {**new, "ACL": "public-read"}),
            (
                "upload_part_copy",
                {**self.at, "UploadId": upload, "PartNumber": 1, "CopySource": self.at},
            ),
            ("put_object_acl", {**self.at, "ACL": "public-read"}),
            ("put_bucket_acl", {**at, "ACL": "public-read"}),
            ("create_bucket", {**at, "ACL": "public-read"}),
            ("put_bucket_policy", {**at, "Policy": "{}"}),
            ("delete_bucket_policy", at),
            ("delete_public_access_block", at),
            ("put_bucket_lifecycle_configuration", {**at, "LifecycleConfiguration": rules}),
            ("delete_bucket", at),
        ]
        for limited in CONFINED, APPENDER, READER:
            for call, arguments in attempts:
                with self.subTest(call), self.fails("AccessDenied", 403):
                    getattr(limited, call)(**arguments)
        self.assertEqual(self.open_to_strangers(), set())


if __name__ == "__main__":
    unittest.main()
