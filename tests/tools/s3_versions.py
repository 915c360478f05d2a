"""Holds a gateway's versions, object locks and append-only keys to the S3 reference.

Besides what s3_api.py needs, it takes two keys for the bucket `guarded`, each as ACCESS:SECRET.
"""

import time
import unittest
from datetime import UTC, datetime, timedelta
from typing import Any

from botocore.exceptions import ClientError

from s3_api import FIVE, S3, InBucket, client


def after(**span: float) -> datetime:
    return datetime.now(UTC).replace(microsecond=0) + timedelta(**span)


class WithVersions(InBucket):
    def turn(self, status: str) -> None:
        S3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": status})

    def ids(self, kind: str = "Versions") -> list[str]:
        listed = S3.list_object_versions(Bucket=self.bucket)
        return [entry["VersionId"] for entry in listed.get(kind, [])]


class Versions(WithVersions):
    def test_a_delete_leaves_a_marker_whose_erasure_brings_the_object_back(self) -> None:
        self.assertNotIn("VersionId", self.put(body=b"before"))
        self.turn("Enabled")
        self.assertEqual(S3.get_bucket_versioning(Bucket=self.bucket)["Status"], "Enabled")
        second = self.put(body=b"second")["VersionId"]
        marker = S3.delete_object(**self.at)
        self.assertTrue(marker["DeleteMarker"])
        self.assertEqual((self.keys(), self.ids()), ([], [second, "null"]))
        self.assertEqual(self.ids("DeleteMarkers"), [marker["VersionId"]])
        with self.assertRaises(ClientError) as caught:
            self.read()
        headers = caught.exception.response["ResponseMetadata"]["HTTPHeaders"]
        self.assertEqual(headers["x-amz-delete-marker"], "true")
        with self.fails("MethodNotAllowed", 405):
            self.read(VersionId=marker["VersionId"])
        with self.fails("NoSuchVersion", 404):
            self.read(VersionId="1")
        with self.fails("BucketNotEmpty", 409):
            S3.delete_bucket(Bucket=self.bucket)
        self.assertEqual(self.read(VersionId="null", Range="bytes=0-2"), b"bef")
        self.assertTrue(S3.delete_object(**self.at, VersionId=marker["VersionId"])["DeleteMarker"])
        self.assertEqual(S3.head_object(**self.at)["VersionId"], second)
        S3.delete_object(**self.at, VersionId=second)
        self.assertEqual((self.read(), self.ids()), (b"before", ["null"]))

    def test_a_suspended_bucket_replaces_only_the_null_version(self) -> None:
        self.put(body=b"before")
        self.turn("Enabled")
        kept = self.put(body=b"kept")["VersionId"]
        self.turn("Suspended")
        for body in b"one", b"two":
            self.put(body=body)
        self.assertEqual((self.ids(), self.read(VersionId="null")), (["null", kept], b"two"))
        self.assertEqual(S3.delete_object(**self.at)["VersionId"], "null")
        self.assertEqual((self.ids(), self.ids("DeleteMarkers")), ([kept], ["null"]))
        self.put()
        self.assertEqual((self.ids(), self.ids("DeleteMarkers")), (["null", kept], []))

    def test_pages_of_any_size_list_each_version_once(self) -> None:
        self.turn("Enabled")
        for key in "a", "a", "a", "d/x", "d/y", "e", "e":
            self.put(key)
        objects = [{"Key": key} for key in ("a", "b", "d/x")]
        deleted = S3.delete_objects(Bucket=self.bucket, Delete={"Objects": objects})["Deleted"]
        self.assertTrue(all(entry["DeleteMarker"] for entry in deleted))
        kinds = "Versions", "DeleteMarkers", "CommonPrefixes"

        def listed(size: int) -> list[Any]:
            pages = S3.get_paginator("list_object_versions").paginate(
                Bucket=self.bucket, Delimiter="/", PaginationConfig={"PageSize": size}
            )
            whole = pages.build_full_result()
            return [whole[kind] for kind in kinds]

        whole = listed(1000)
        self.assertEqual([len(entries) for entries in whole], [5, 2, 1])
        self.assertEqual([entry["IsLatest"] for entry in whole[0]].count(True), 1)
        for size in 1, 2, 3:
            self.assertEqual(listed(size), whole)

    def test_an_old_version_is_copied_and_tagged_by_itself(self) -> None:
        self.turn("Enabled")
        old = self.put(body=FIVE)["VersionId"]
        self.put()
        tags = [{"Key": "keep", "Value": "yes"}]
        S3.put_object_tagging(**self.at, VersionId=old, Tagging={"TagSet": tags})
        self.assertEqual(S3.get_object_tagging(**self.at, VersionId=old)["TagSet"], tags)
        self.assertEqual(S3.get_object_tagging(**self.at)["TagSet"], [])
        source = {**self.at, "VersionId": old}
        copy = S3.copy_object(**self.at, CopySource=source)
        self.assertEqual((copy["CopySourceVersionId"], self.ids()[0]), (old, copy["VersionId"]))
        upload = {**self.at, "UploadId": S3.create_multipart_upload(**self.at)["UploadId"]}
        part = S3.upload_part_copy(**upload, PartNumber=1, CopySource=source)["CopyPartResult"]
        parts = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
        done = S3.complete_multipart_upload(**upload, MultipartUpload=parts)
        self.assertTrue(self.read(VersionId=done["VersionId"]) == FIVE)


class Locks(WithVersions):
    def setUp(self) -> None:
        super().setUp()
        with self.fails("InvalidRequest", 400):
            self.put(ObjectLockLegalHoldStatus="ON")
        S3.delete_bucket(Bucket=self.bucket)
        S3.create_bucket(Bucket=self.bucket, ObjectLockEnabledForBucket=True)

    def locked(self, mode: str, until: datetime) -> dict[str, str]:
        stored = self.put(ObjectLockMode=mode, ObjectLockRetainUntilDate=until)
        return {**self.at, "VersionId": stored["VersionId"]}

    def test_a_backup_cannot_be_erased_inside_its_retention_and_can_after_it(self) -> None:
        first = after(seconds=15)
        version = self.locked("COMPLIANCE", first)
        until = first + timedelta(seconds=2)
        S3.put_object_retention(
            **version, Retention={"Mode": "COMPLIANCE", "RetainUntilDate": until}
        )
        self.assertEqual(S3.head_object(**version)["ObjectLockRetainUntilDate"], until)
        weaker: Any
        for weaker in (
            {"Mode": "COMPLIANCE", "RetainUntilDate": first},
            {"Mode": "GOVERNANCE", "RetainUntilDate": until},
            {},
        ):
            with self.fails("AccessDenied", 403):
                S3.put_object_retention(**version, Retention=weaker, BypassGovernanceRetention=True)
        self.put(body=b"ransom")
        S3.delete_object(**self.at)
        objects = {"Objects": [{"Key": "k", "VersionId": version["VersionId"]}]}
        refusals = 0
        while errors := S3.delete_objects(
            Bucket=self.bucket, Delete=objects, BypassGovernanceRetention=True
        ).get("Errors"):
            self.assertEqual(errors[0]["Code"], "AccessDenied")
            self.assertEqual(S3.get_object(**version)["Body"].read(), b"0123456789")
            self.assertLess(datetime.now(UTC), until + timedelta(seconds=60))
            refusals += 1
            time.sleep(0.5)
        self.assertGreater(refusals, 0)
        self.assertGreaterEqual(datetime.now(UTC), until)
        self.assertNotIn(version["VersionId"], self.ids())

    def test_governance_yields_to_a_bypass_and_a_legal_hold_does_not(self) -> None:
        version = self.locked("GOVERNANCE", after(days=1))
        S3.put_object_legal_hold(**version, LegalHold={"Status": "ON"})
        self.put()
        self.assertEqual(S3.get_object_legal_hold(**version)["LegalHold"], {"Status": "ON"})
        with self.fails("AccessDenied", 403):
            S3.delete_object(**version, BypassGovernanceRetention=True)
        S3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
        with self.fails("AccessDenied", 403):
            S3.delete_object(**version)
        S3.delete_object(**version, BypassGovernanceRetention=True)
        self.assertEqual(len(self.ids()), 1)

    def test_a_default_retention_covers_later_versions_only(self) -> None:
        earlier = self.put()["VersionId"]

        def configure(**retention: Any) -> Any:
            rules = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": retention}}
            S3.put_object_lock_configuration(Bucket=self.bucket, ObjectLockConfiguration=rules)
            return rules

        with self.fails("MalformedXML", 400):
            configure(Mode="GOVERNANCE", Days=1, Years=1)
        with self.fails("InvalidRetentionPeriod", 400):
            configure(Mode="GOVERNANCE", Days=0)
        rules = configure(Mode="GOVERNANCE", Days=2)
        shown = S3.get_object_lock_configuration(Bucket=self.bucket)
        self.assertEqual(shown["ObjectLockConfiguration"], rules)
        with self.fails("InvalidBucketState", 409):
            self.turn("Suspended")
        with self.fails("InvalidArgument", 400):
            self.locked("COMPLIANCE", after(days=-1))
        self.put()
        retention = S3.get_object_retention(**self.at)["Retention"]
        self.assertLess(abs(retention["RetainUntilDate"] - after(days=2)), timedelta(minutes=5))
        with self.fails("NoSuchObjectLockConfiguration", 404):
            S3.get_object_retention(**self.at, VersionId=earlier)
        S3.delete_object(**self.at, VersionId=earlier)


class LimitedKeys(WithVersions):
    def setUp(self) -> None:
        self.bucket = "guarded"
        self.at = {"Bucket": self.bucket, "Key": self.id()}
        S3.create_bucket(Bucket=self.bucket, ObjectLockEnabledForBucket=True)

    def test_an_append_only_key_adds_and_does_nothing_else(self) -> None:
        camera = client("APPEND_ONLY_KEY")
        version = camera.put_object(**self.at, Body=b"footage")["VersionId"]
        other = {"Bucket": self.bucket, "Key": "other"}
        theirs = {**other, "UploadId": S3.create_multipart_upload(**other)["UploadId"]}
        own = {**self.at, "UploadId": camera.create_multipart_upload(**self.at)["UploadId"]}
        part = camera.upload_part(**own, PartNumber=1, Body=b"x")["ETag"]
        parts = {"Parts": [{"PartNumber": 1, "ETag": part}]}
        bucket = {"Bucket": self.bucket}
        for call, options in (
            (camera.put_object, self.at),
            (camera.put_object, {**self.at, "IfMatch": "*"}),
            (
                camera.copy_object,
                {**self.at, "CopySource": self.at, "MetadataDirective": "REPLACE"},
            ),
            (camera.complete_multipart_upload, {**own, "MultipartUpload": parts}),
            (camera.complete_multipart_upload, {**theirs, "MultipartUpload": parts}),
            (camera.upload_part, {**theirs, "PartNumber": 1}),
            (camera.abort_multipart_upload, theirs),
            (camera.delete_object, self.at),
            (camera.delete_object, {**self.at, "VersionId": version}),
            (camera.delete_objects, {**bucket, "Delete": {"Objects": [{"Key": self.id()}]}}),
            (camera.put_object_tagging, {**self.at, "Tagging": {"TagSet": []}}),
            (camera.delete_object_tagging, self.at),
            (camera.put_object_legal_hold, {**self.at, "LegalHold": {"Status": "OFF"}}),
            (camera.put_bucket_versioning, {**bucket, "VersioningConfiguration": {}}),
            (camera.delete_bucket, bucket),
        ):
            with self.subTest(call.__name__), self.fails("AccessDenied", 403):
                call(**options)
        camera.abort_multipart_upload(**own)
        read = camera.get_object(**self.at)
        self.assertEqual((read["Body"].read(), read["VersionId"]), (b"footage", version))

    def test_a_key_for_one_bucket_cannot_bypass_governance(self) -> None:
        confined = client("CONFINED_KEY")
        lock = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": after(days=1)}
        version = confined.put_object(**self.at, **lock)["VersionId"]
        with self.fails("AccessDenied", 403):
            confined.delete_object(**self.at, VersionId=version, BypassGovernanceRetention=True)


if __name__ == "__main__":
    unittest.main()
