"""Python's S3 clients other than boto3, given only the endpoint and a key."""

import io
import unittest
from datetime import timedelta

import minio
import pyarrow
import pyarrow.fs
import pyarrow.parquet
import s3fs
import smart_open

from s3_api import ENDPOINT, FIVE, HOST, KEY, InBucket, send

LARGE = FIVE * 2 + b"the end"


class Clients(InBucket):
    def test_minio(self) -> None:
        store = minio.Minio(
            HOST, access_key=KEY.access_key, secret_key=KEY.secret_key, secure=False
        )
        store.put_object(self.bucket, "a/large é", io.BytesIO(LARGE), len(LARGE))
        self.assertTrue(self.read("a/large é") == LARGE)
        self.assertEqual([entry.object_name for entry in store.list_objects(self.bucket)], ["a/"])
        url = store.presigned_get_object(self.bucket, "a/large é", timedelta(minutes=5))
        self.assertEqual(send("GET", url, b"", {"Range": "bytes=-7"}), (206, b"the end"))
        for options, code in (
            ({"If-Match": '"x"'}, "PreconditionFailed"),
            ({"Range": "bytes=99999999-"}, "InvalidRange"),
        ):
            with self.assertRaises(minio.S3Error) as caught:
                store.get_object(self.bucket, "a/large é", request_headers={**options})
            self.assertEqual(caught.exception.code, code)
        store.remove_object(self.bucket, "a/large é")
        store.remove_bucket(self.bucket)
        self.assertFalse(store.bucket_exists(self.bucket))

    def test_s3fs(self) -> None:
        files = s3fs.S3FileSystem()
        with files.open(f"{self.bucket}/a/b", "wb", block_size=len(FIVE)) as file:
            file.write(LARGE)
        with files.open(f"{self.bucket}/a/b", "ab") as file:
            file.write(b"!")
        files.mv(f"{self.bucket}/a/b", f"{self.bucket}/a/c")
        self.assertEqual(files.glob(f"{self.bucket}/**/*c"), [f"{self.bucket}/a/c"])
        self.assertEqual(files.cat_file(f"{self.bucket}/a/c", start=-4), b"end!")
        self.assertTrue(send("GET", files.url(f"{self.bucket}/a/c"))[1] == LARGE + b"!")
        files.rm(f"{self.bucket}/a", recursive=True)
        self.assertEqual(self.keys(), [])

    def test_smart_open_learns_the_size_from_a_range_past_the_end(self) -> None:
        self.put()
        with smart_open.open(
            f"s3://{self.bucket}/k", "rb", transport_params={"defer_seek": True}
        ) as file:
            self.assertEqual(file.seek(99), 10)
            file.seek(7)
            self.assertEqual(file.read(), b"789")

    def test_pyarrow_writes_and_reads_a_parquet_data_set(self) -> None:
        files = pyarrow.fs.S3FileSystem(endpoint_override=ENDPOINT)
        table = pyarrow.table({"lane": [1, 2] * 500, "speed": range(1000)})
        root = f"{self.bucket}/speeds"
        pyarrow.parquet.write_to_dataset(table, root, partition_cols=["lane"], filesystem=files)
        second = pyarrow.parquet.read_table(root, filesystem=files, filters=[("lane", "=", 2)])
        self.assertEqual(second["speed"].to_pylist(), list(range(1, 1000, 2)))


if __name__ == "__main__":
    unittest.main()
